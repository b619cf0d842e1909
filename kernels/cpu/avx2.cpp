#include "kernels/cpu/simd/kernels.h"

namespace sla2::kernels::cpu {

constinit const Kernels kAvx2Kernels = kernels_in<Float32>();

}  // namespace sla2::kernels::cpu
