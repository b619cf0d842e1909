#pragma once

#define SLA2_EMULATED
#define SIMDE_ENABLE_NATIVE_ALIASES
#ifdef __clang__
// Clang's own SSE2 header declares a bfloat16 vector that clashes with SIMDe's.
#define SIMDE_NO_NATIVE
#endif

#include <simde/x86/avx2.h>
#include <simde/x86/f16c.h>
#include <simde/x86/fma.h>

#ifndef SLA2_AVX2
#include <simde/x86/avx512/dpbf16.h>
#include <simde/x86/avx512/dpbusd.h>
#include <simde/x86/avx512/fmadd.h>
#include <simde/x86/avx512/madd.h>
#include <simde/x86/avx512/maddubs.h>
#include <simde/x86/avx512/max.h>
#include <simde/x86/avx512/scalef.h>
#include <simde/x86/avx512/set1.h>
#include <simde/x86/avx512/shuffle.h>

#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

// The intrinsics that SIMDe 0.7 lacks.

namespace sla2::kernels::testing {

using Words = uint32_t __attribute__((vector_size(64)));
using HalfWords = uint16_t __attribute__((vector_size(32)));

/// Applies a conversion of 8 lanes to each half of 16.
template <class Whole, class HalfArgument, class Argument, class Convert>
Whole by_halves(Argument x, const Convert& convert) {
  HalfArgument halves[2];
  __builtin_memcpy(halves, &x, sizeof x);
  const decltype(convert(halves[0])) results[2] = {convert(halves[0]), convert(halves[1])};
  Whole whole;
  __builtin_memcpy(&whole, results, sizeof whole);
  return whole;
}

inline simde__m512 from_float16(simde__m256i x) {
  return by_halves<simde__m512, simde__m128i>(x, [](simde__m128i half) { return simde_mm256_cvtph_ps(half); });
}

inline simde__m256i to_float16(simde__m512 x) {
  return by_halves<simde__m256i, simde__m256>(
      x, [](simde__m256 half) { return simde_mm256_cvtps_ph(half, SIMDE_MM_FROUND_TO_NEAREST_INT); });
}

inline simde__m512 less_its_floor(simde__m512 x) {
  for (int lane = 0; lane < 16; ++lane) x[lane] = std::isinf(x[lane]) ? 0 : x[lane] - std::floor(x[lane]);
  return x;
}

/// As the processor does, it takes denormal numbers for zero.
inline HalfWords to_bfloat16(simde__m512 x) {
  HalfWords rounded{};
  for (int lane = 0; lane < 16; ++lane) {
    const uint32_t bits = Words(x)[lane] & (std::fpclassify(x[lane]) == FP_SUBNORMAL ? 0x80000000U : ~0U);
    rounded[lane] = (std::isnan(x[lane]) ? bits | 0x400000U : bits + 0x7FFFU + (bits >> 16U & 1U)) >> 16U;
  }
  return rounded;
}

inline Words to_bfloat16(simde__m512 high, simde__m512 low) {
  return std::bit_cast<Words>(std::array{to_bfloat16(low), to_bfloat16(high)});
}

inline Words permute_halves(simde__m512i places, simde__m512i x) {
  using Halves = std::array<uint16_t, 32>;
  const auto from = std::bit_cast<Halves>(x);
  auto permuted = std::bit_cast<Halves>(places);
  for (uint16_t& half : permuted) half = from[half % from.size()];
  return std::bit_cast<Words>(permuted);
}

}  // namespace sla2::kernels::testing

// NOLINTBEGIN(bugprone-reserved-identifier): these stand in for the compiler's own names.
#undef _mm512_madd_epi16
#undef _mm512_cvtph_ps
#undef _mm512_cvtps_ph
#undef _mm512_reduce_ps
#undef _mm512_cvtepu16_epi32
#undef _mm512_cvtepi32_epi16
#undef _mm512_cvtneps_pbh
#undef _mm512_cvtne2ps_pbh
#undef _mm512_permutexvar_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16  // its own alias takes the wrong arguments
#define _mm512_cvtph_ps(x) testing::from_float16(x)
#define _mm512_cvtps_ph(x, to_nearest) testing::to_float16(x)
#define _mm512_reduce_ps(x, downwards) testing::less_its_floor(x)
#define _mm512_cvtepu16_epi32(x) __builtin_convertvector(testing::HalfWords(x), testing::Words)
#define _mm512_cvtepi32_epi16(x) __builtin_convertvector(testing::Words(x), testing::HalfWords)
#define _mm512_cvtneps_pbh(x) testing::to_bfloat16(x)
#define _mm512_cvtne2ps_pbh(high, low) testing::to_bfloat16(high, low)
#define _mm512_permutexvar_epi16(places, x) testing::permute_halves(places, x)
// NOLINTEND(bugprone-reserved-identifier)

#endif
