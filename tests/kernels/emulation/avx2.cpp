#define SLA2_AVX2
#include "tests/kernels/emulation/intrinsics.h"
// The intrinsics come first.
#include "kernels/cpu/simd/kernels.h"
#include "tests/kernels/emulation/kernels.h"

namespace sla2::kernels::testing {

constinit const cpu::Kernels kEmulatedAvx2 = cpu::kernels_in<cpu::Float32>();

}  // namespace sla2::kernels::testing
