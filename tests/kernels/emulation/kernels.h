#pragma once

#include <array>
#include <utility>

#include "kernels/cpu/steps.h"

// The kernel source and its vector layers, compiled over portable versions of the intrinsics.

namespace sla2::kernels::testing {

extern const cpu::Kernels kEmulatedAvx2;
extern const cpu::Kernels kEmulatedAvx512;
extern const cpu::Kernels kEmulatedAvx512Vnni;
extern const cpu::Kernels kEmulatedAvx512Bf16;
extern const cpu::Kernels kEmulatedAmx;

inline constexpr std::array<std::pair<const char*, const cpu::Kernels*>, 5> kEmulatedKernels = {
    {{"avx2", &kEmulatedAvx2},
     {"avx512", &kEmulatedAvx512},
     {"avx512_vnni", &kEmulatedAvx512Vnni},
     {"avx512_bf16", &kEmulatedAvx512Bf16},
     {"amx", &kEmulatedAmx}}};

}  // namespace sla2::kernels::testing
