#include "kernels/cpu/simd/kernels.h"

namespace sla2::kernels::cpu {

constinit const Kernels kAvx512VnniKernels = kKernels;

}  // namespace sla2::kernels::cpu
