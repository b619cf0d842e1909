#pragma once

#ifndef SLA2_EMULATED
// GCC 12 warns about the undefined vectors in its own header.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#include "kernels/cpu/steps.h"

// The AVX-512 half of vector.h, which documents these names.

namespace sla2::kernels::cpu {
namespace {

constexpr Index kLanes = 16;
constexpr Index kFloatTileRows = 6;
constexpr Index kByteTileRows = 6;
constexpr Index kTileVectors = 4;
constexpr Index kTileSteps = 1;

using Floats = float __attribute__((vector_size(64)));
using Ints = int32_t __attribute__((vector_size(64)));
using Bits = uint32_t __attribute__((vector_size(64)));
using Halves = uint16_t __attribute__((vector_size(32)));

inline Floats fma(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
inline Floats max(Floats a, Floats b) { return _mm512_max_ps(a, b); }

inline Bits widen(Halves x) { return Bits(_mm512_cvtepu16_epi32(__m256i(x))); }
inline Halves narrow(Bits x) { return Halves(_mm512_cvtepi32_epi16(__m512i(x))); }

inline Floats from_float16(Halves x) { return _mm512_cvtph_ps(__m256i(x)); }
inline Halves to_float16(Floats x) { return Halves(_mm512_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT)); }

template <class Power>
Floats exp2_from(Floats x, const Power& power_of_fraction) {
  const Floats fraction = _mm512_reduce_ps(x, _MM_FROUND_TO_NEAREST_INT);
  return _mm512_scalef_ps(power_of_fraction(fraction), x - fraction);
}

#ifdef SLA2_AVX512_VNNI

inline Ints add_byte_products(Ints sum, Bits unsigned_bytes, Bits signed_bytes) {
  return Ints(_mm512_dpbusd_epi32(__m512i(sum), __m512i(unsigned_bytes), __m512i(signed_bytes)));
}

inline Floats add_bfloat16_products(Floats sum, Bits a, Bits b) {
  return _mm512_dpbf16_ps(sum, __m512bh(a), __m512bh(b));
}

#else

inline Ints add_byte_products(Ints sum, Bits unsigned_bytes, Bits signed_bytes) {
  const __m512i pairs = _mm512_maddubs_epi16(__m512i(unsigned_bytes), __m512i(signed_bytes));
  return sum + Ints(_mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
}

#endif

}  // namespace
}  // namespace sla2::kernels::cpu
