#pragma once

// The vector layer. This folder is compiled once for each instruction set, and all of it is in an unnamed namespace:
// the linker would otherwise keep one copy of each inline function, and might pick one that the processor cannot run.
// For that reason it calls no library template that could stay out of line. A test reads the objects for leaks.
//
// Arithmetic is written with the compiler's vector types. The header of an instruction set adds the rest:
//   kLanes, Floats, Ints, Bits, Halves     the vectors; Halves has 16 bits a lane
//   kFloatTileRows, kByteTileRows,         the tile of a matrix product that fits in registers, and how many steps
//   kTileVectors, kTileSteps               of the depth its loop takes at a time
//   fma(a, b, c), max(a, b)                max gives b if either is NaN
//   widen, narrow                          between Halves and Bits that are below 65,536
//   from_float16, to_float16
//   fraction_of(x),                        x < 127 less a whole number n, and y 2^n, which is 0 for minus infinity
//   scale_by_whole_of(y, x)
//   kExpChains                             how many exponentials fit in registers at once
//   kExp2Terms<degree>                     the polynomial for 2^fraction, highest term first and without its 1
//   join_bytes(a, b, c, d)                 the low bytes of four lanes as one word, the first lowest
//   add_byte_products(sum, u, s)           adds each lane's four products; neither pair of them may exceed 16 bits
//   halves_products(a, b)                  the sum of each lane's two products of signed halves; not with SLA2_BFLOAT16
//   add_bfloat16_products(sum, a, b)       adds each lane's two products; only with SLA2_BFLOAT16, as are the next
//   round_to_bfloat16(a), (a, b)           to nearest, ties to even: as Halves, or as the halves of Bits, a's first
//   interleave_halves(x)                   word i gets halves i and kLanes + i

#include <cstring>
#include <numbers>
#include <utility>

#if defined(SLA2_AVX512_VNNI) || defined(SLA2_AMX)
#define SLA2_BFLOAT16
#endif

#if defined(SLA2_AVX2)
#include "kernels/cpu/simd/avx2.h"
#elif defined(SLA2_AVX512) || defined(SLA2_BFLOAT16)
#include "kernels/cpu/simd/avx512.h"
#else
#error "Define the instruction set: SLA2_AVX2, SLA2_AVX512, SLA2_AVX512_VNNI or SLA2_AMX."
#endif

#if defined(SLA2_EMULATED) || defined(__SANITIZE_ADDRESS__)
// These builds are for tests. With their loops left rolled, they compile several times faster.
#define SLA2_COMPACT
#define SLA2_UNROLL
#define SLA2_KEEP_IN_REGISTER(vector)
#else
// Unrolls a short loop whole, so that the arrays it indexes live in registers.
#define SLA2_UNROLL _Pragma("GCC unroll 16")
// Stops GCC from regrouping a chain of sums, which makes it spill them.
#define SLA2_KEEP_IN_REGISTER(vector) asm volatile("" : "+v"(vector))
#endif

namespace sla2::kernels::cpu {
namespace {

#ifdef SLA2_BFLOAT16
constexpr bool kUsesVnni = true;
#else
constexpr bool kUsesVnni = false;
#endif

constexpr float kInfinity = __builtin_inff();
constexpr float kLog2E = std::numbers::log2e_v<float>;
constexpr float kLn2 = std::numbers::ln2_v<float>;

constexpr Index smaller(Index a, Index b) { return a < b ? a : b; }

constexpr Index kCacheLine = 64;

/// Into the second-level cache. Any address will do.
[[gnu::always_inline]] inline void prefetch(const char* address) { __builtin_prefetch(address, 0, 2); }

template <class Vector>
Vector load_as(const void* from) {
  Vector x;
  std::memcpy(&x, from, sizeof x);
  return x;
}
inline Floats load(const float* from) { return load_as<Floats>(from); }
inline Bits load(const uint32_t* from) { return load_as<Bits>(from); }

template <class Vector>
void store(void* to, Vector x) {
  std::memcpy(to, &x, sizeof x);
}

inline Floats splat(float x) { return x - Floats{}; }
inline Bits splat(uint32_t x) { return x - Bits{}; }

/// fma(a, b, sum), in the register that holds `sum`. Left to choose, GCC moves sums around until some spill.
inline Floats add_products(Floats sum, Floats a, Floats b) {
#ifdef SLA2_EMULATED
  return fma(a, b, sum);
#else
  asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
#endif
}

inline Floats to_floats(Ints x) { return __builtin_convertvector(x, Floats); }
inline Floats to_floats(Floats x) { return x; }

/// The larger magnitude, given one that is a magnitude already. Comparing the bits lets a NaN through.
inline Floats larger_magnitude(Floats magnitude, Floats x) {
  const auto a = Ints(magnitude);
  const Ints b = Ints(x) & INT32_MAX;
  return Floats(a > b ? a : b);
}

/// Raises 2 to each x < 127, which is exactly 1 at 0. It is within 2.5e-7 with degree 5, and within 3e-6 with 4.
/// Each stage is done for all before the next, since a processor looks too little ahead to overlap such long chains.
template <int kDegree, Index kCount>
[[gnu::always_inline]] inline void exponentiate(Floats* x) {
  Floats fractions[kCount];
  Floats y[kCount];
  SLA2_UNROLL
  for (Index i = 0; i < kCount; ++i) {
    fractions[i] = fraction_of(x[i]);
    y[i] = splat(kExp2Terms<kDegree>[0]);
  }
  SLA2_UNROLL
  for (int term = 1; term <= kDegree; ++term) {
    SLA2_UNROLL
    for (Index i = 0; i < kCount; ++i)
      y[i] = fma(y[i], fractions[i], splat(term < kDegree ? kExp2Terms<kDegree>[term] : 1));
  }
  SLA2_UNROLL
  for (Index i = 0; i < kCount; ++i) x[i] = scale_by_whole_of(y[i], x[i]);
}

[[gnu::always_inline]] inline Floats exp2(Floats x) {
  exponentiate<5, 1>(&x);
  return x;
}

inline Floats from_bfloat16(Halves x) { return Floats(widen(x) << 16); }

/// Rounds to nearest, ties to even.
inline Halves to_bfloat16(Floats x) {
#ifdef SLA2_BFLOAT16
  return round_to_bfloat16(x);
#else
  const auto bits = Bits(x);
  const Bits rounded = (bits + 0x7FFFU + ((bits >> 16) & 1U)) >> 16;
  const Ints is_nan = (Ints(x) & INT32_MAX) > Ints(splat(kInfinity));
  return narrow(is_nan ? splat(0x7FC0U) : rounded);
#endif
}

/// Rounds to the nearest E4M3 number. The magnitude must be within its range.
inline Floats round_to_e4m3(Floats x) {
  // Adding 1.5 * 2^20 times x's power of two leaves three bits of its fraction. Below 2^-6 the spacing is constant.
  const Floats shifter = max(Floats(Bits(x) & 0x7F800000U), splat(0x1p-6F)) * 0x1.8p20F;
  return (x + shifter) - shifter;
}

/// Adding this rounds to nearest, and leaves the integer in the low byte, in two's complement, with litter above it.
constexpr float kByteShifter = 0x1.8p23F;

/// The byte of x * scale + bias. The product is rounded first, as in the other back ends: 16-bit inputs are often ties.
inline Bits to_byte(Floats x, Floats scale, float bias = 0) { return Bits(x * scale + (kByteShifter + bias)); }

/// Lane i of the result is lane kPick(i) of a followed by b.
template <auto kPick>
Floats shuffle(Floats a, Floats b) {
  return [&]<size_t... kLane>(std::index_sequence<kLane...>) {
    return __builtin_shufflevector(a, b, kPick(kLane)...);
  }(std::make_index_sequence<kLanes>());
}

template <size_t kBit>
constexpr size_t opposite_lane(size_t lane) {
  return lane ^ kBit;
}
template <size_t kBit>
constexpr size_t from_low_halves(size_t lane) {
  return (lane & kBit) != 0 ? kLanes + lane - kBit : lane;
}
template <size_t kBit>
constexpr size_t from_high_halves(size_t lane) {
  return from_low_halves<kBit>(lane) + kBit;
}

/// Combines all lanes, and gives the result in each.
template <size_t kBit = kLanes / 2, class Combine>
Floats across_lanes(Floats x, const Combine& combine) {
  x = combine(x, shuffle<opposite_lane<kBit>>(x, x));
  if constexpr (kBit > 1) x = across_lanes<kBit / 2>(x, combine);
  return x;
}

inline Floats sum_of_lanes(Floats x) {
  return across_lanes(x, [](Floats a, Floats b) { return a + b; });
}
inline Floats magnitude_of_lanes(Floats magnitudes) {
  return across_lanes(magnitudes, [](Floats a, Floats b) { return larger_magnitude(a, b); });
}

/// Lane i combines all lanes of rows[i]. That takes a quarter of the shuffles of combining each row alone.
template <size_t kBit = kLanes / 2, class Combine>
[[gnu::always_inline]] inline Floats across_each(const Floats* rows, const Combine& combine) {
  if constexpr (kBit == 0) {
    return rows[0];
  } else {
    const Floats a = across_each<kBit / 2>(rows, combine);
    const Floats b = across_each<kBit / 2>(rows + kBit, combine);
    return combine(shuffle<from_low_halves<kBit>>(a, b), shuffle<from_high_halves<kBit>>(a, b));
  }
}

inline Floats sum_of_each(const Floats (&rows)[kLanes]) {
  return across_each(rows, [](Floats a, Floats b) { return a + b; });
}
inline Floats max_of_each(const Floats (&rows)[kLanes]) {
  return across_each(rows, [](Floats a, Floats b) { return max(a, b); });
}
inline Floats magnitude_of_each(const Floats (&rows)[kLanes]) {
  return across_each(rows, [](Floats a, Floats b) { return larger_magnitude(a, b); });
}

/// Transposes a square of vectors, by exchanging one bit of the row's number with that of the lane's at a time.
template <size_t kBit = kLanes / 2>
[[gnu::always_inline]] inline void transpose(Floats (&rows)[kLanes]) {
  SLA2_UNROLL
  for (size_t row = 0; row < kLanes; ++row) {
    if ((row & kBit) != 0) continue;
    const Floats a = rows[row];
    const Floats b = rows[row | kBit];
    rows[row] = shuffle<from_low_halves<kBit>>(a, b);
    rows[row | kBit] = shuffle<from_high_halves<kBit>>(a, b);
  }
  if constexpr (kBit > 1) transpose<kBit / 2>(rows);
}

}  // namespace
}  // namespace sla2::kernels::cpu
