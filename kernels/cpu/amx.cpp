#include "kernels/cpu/simd/kernels.h"

namespace sla2::kernels::cpu {

constinit const Kernels kAmxKernels = kernels_in<Float32>(&kInBFloat16);

}  // namespace sla2::kernels::cpu
