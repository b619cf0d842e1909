#pragma once

#ifndef SLA2_EMULATED
#include <immintrin.h>
#endif

#include "kernels/cpu/steps.h"

// The AVX2 half of vector.h, which documents these names.

namespace sla2::kernels::cpu {
namespace {

constexpr Index kLanes = 8;
constexpr Index kFloatTileRows = 6;
constexpr Index kByteTileRows = 4;
constexpr Index kTileVectors = 2;
constexpr Index kTileSteps = 2;
constexpr Index kExpChains = 4;

using Floats = float __attribute__((vector_size(32)));
using Ints = int32_t __attribute__((vector_size(32)));
using Bits = uint32_t __attribute__((vector_size(32)));
using Halves = uint16_t __attribute__((vector_size(16)));

inline Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
inline Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }

inline Bits widen(Halves x) { return Bits(_mm256_cvtepu16_epi32(__m128i(x))); }
inline Halves narrow(Bits x) {
  return Halves(_mm_packus_epi32(_mm256_castsi256_si128(__m256i(x)), _mm256_extracti128_si256(__m256i(x), 1)));
}

inline Floats from_float16(Halves x) { return _mm256_cvtph_ps(__m128i(x)); }
inline Halves to_float16(Floats x) { return Halves(_mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT)); }

// Fractions are from -1/2 to 1/2.
template <int kDegree>
constexpr float kExp2Terms[kDegree] = {0.00132647352F, 0.00967151753F, 0.0555073377F, 0.24022242F, 0.693146978F};
template <>
constexpr float kExp2Terms<4>[4] = {0.00958285643F, 0.0559064334F, 0.240240986F, 0.693124192F};

/// Adding this rounds to an integer, and leaves it in the low bits with float32's exponent bias.
constexpr float kExponentShifter = 0x1.8p23F + 127;

inline Floats clamp_exponent(Floats x) { return max(_mm256_set1_ps(-127), x); }
inline Floats fraction_of(Floats x) {
  return clamp_exponent(x) - ((clamp_exponent(x) + kExponentShifter) - kExponentShifter);
}
inline Floats scale_by_whole_of(Floats y, Floats x) {
  return y * Floats(Bits(clamp_exponent(x) + kExponentShifter) << 23);
}

inline Bits join_bytes(Bits a, Bits b, Bits c, Bits d) {
  const auto select = [](uint32_t mask, Bits inside, Bits outside) { return (inside & mask) | (outside & ~mask); };
  return select(0xFFFFU, select(0xFFU, a, b << 8), select(0xFF0000U, c << 16, d << 24));
}

inline Ints halves_products(Bits a, Bits b) { return Ints(_mm256_madd_epi16(__m256i(a), __m256i(b))); }

inline Ints add_byte_products(Ints sum, Bits unsigned_bytes, Bits signed_bytes) {
  const __m256i pairs = _mm256_maddubs_epi16(__m256i(unsigned_bytes), __m256i(signed_bytes));
  return sum + Ints(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
}

}  // namespace
}  // namespace sla2::kernels::cpu
