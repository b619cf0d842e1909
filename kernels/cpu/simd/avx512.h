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
constexpr Index kExpChains = 8;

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

// Fractions are from 0 to 1, since scalef rounds its power down.
template <int kDegree>
constexpr float kExp2Terms[kDegree] = {0.00186713249F, 0.0090170252F, 0.0557999168F, 0.240164449F, 0.693151312F};
template <>
constexpr float kExp2Terms<4>[4] = {0.0134267097F, 0.0522424334F, 0.241280224F, 0.693044842F};

inline Floats fraction_of(Floats x) { return _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF); }
inline Floats scale_by_whole_of(Floats y, Floats x) { return _mm512_scalef_ps(y, x); }

inline Bits join_bytes(Bits a, Bits b, Bits c, Bits d) {
  const auto insert = [](Bits words, Bits x, unsigned place) {
    const Bits low_bytes = Bits{0, 4, 8, 12, 0, 4, 8, 12, 0, 4, 8, 12, 0, 4, 8, 12} * 0x01010101U;
    return Bits(_mm512_mask_shuffle_epi8(__m512i(words), 0x1111111111111111U << place, __m512i(x), __m512i(low_bytes)));
  };
  return insert(insert(insert(a, b, 1), c, 2), d, 3);
}

#ifdef SLA2_BFLOAT16

inline Ints add_byte_products(Ints sum, Bits unsigned_bytes, Bits signed_bytes) {
  return Ints(_mm512_dpbusd_epi32(__m512i(sum), __m512i(unsigned_bytes), __m512i(signed_bytes)));
}

inline Floats add_bfloat16_products(Floats sum, Bits a, Bits b) {
  return _mm512_dpbf16_ps(sum, __m512bh(a), __m512bh(b));
}

inline Halves round_to_bfloat16(Floats x) { return Halves(_mm512_cvtneps_pbh(x)); }
inline Bits round_to_bfloat16(Floats a, Floats b) { return Bits(_mm512_cvtne2ps_pbh(b, a)); }

inline Bits interleave_halves(Bits x) {
  const Bits places = Bits{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} * 0x10001U + (kLanes << 16);
  return Bits(_mm512_permutexvar_epi16(__m512i(places), __m512i(x)));
}

#else

inline Ints halves_products(Bits a, Bits b) { return Ints(_mm512_madd_epi16(__m512i(a), __m512i(b))); }

inline Ints add_byte_products(Ints sum, Bits unsigned_bytes, Bits signed_bytes) {
  const __m512i pairs = _mm512_maddubs_epi16(__m512i(unsigned_bytes), __m512i(signed_bytes));
  return sum + Ints(_mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
}

#endif

}  // namespace
}  // namespace sla2::kernels::cpu
