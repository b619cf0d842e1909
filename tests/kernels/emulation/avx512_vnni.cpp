#define SLA2_AVX512_VNNI
#include "tests/kernels/emulation/intrinsics.h"
// The intrinsics come first.
#include "kernels/cpu/simd/kernels.h"
#include "tests/kernels/emulation/kernels.h"

namespace sla2::kernels::testing {

constinit const cpu::Kernels kEmulatedAvx512Vnni = cpu::kernels_in<cpu::Float32>();
constinit const cpu::Kernels kEmulatedAvx512Bf16 = cpu::kernels_in<cpu::Float32>(&cpu::kInBFloat16);

}  // namespace sla2::kernels::testing
