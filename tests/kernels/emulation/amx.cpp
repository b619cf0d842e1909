#define SLA2_AMX
#include "tests/kernels/emulation/intrinsics.h"
#include "tests/kernels/emulation/matrix_units.h"
// The intrinsics come first.
#include "kernels/cpu/simd/kernels.h"
#include "tests/kernels/emulation/kernels.h"

namespace sla2::kernels::testing {

constinit const cpu::Kernels kEmulatedAmx = cpu::kernels_in<cpu::Float32>(&cpu::kInBFloat16);

}  // namespace sla2::kernels::testing
