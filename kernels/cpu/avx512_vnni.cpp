#include "kernels/cpu/simd/kernels.h"

namespace sla2::kernels::cpu {

constinit const Kernels kAvx512VnniKernels = kernels_in<Float32>();
constinit const Kernels kAvx512Bf16Kernels = kernels_in<Float32>(&kInBFloat16);

}  // namespace sla2::kernels::cpu
