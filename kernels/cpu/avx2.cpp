#include "kernels/cpu/simd/kernels.h"

namespace sla2::kernels::cpu {

constinit const Kernels kAvx2Kernels = kKernels;

}  // namespace sla2::kernels::cpu
