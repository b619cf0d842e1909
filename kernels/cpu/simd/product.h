#pragma once

#include "kernels/cpu/simd/ahead.h"
#include "kernels/cpu/simd/operands.h"

#ifdef SLA2_AMX
#include "kernels/cpu/simd/amx_product.h"
#endif

// The one matrix product that every step uses.

namespace sla2::kernels::cpu {
namespace {

/// The columns of a register tile.
constexpr Index kStrip = kTileVectors * kLanes;

/// Says how to add the products of one 32-bit word of each operand. If it has kRoundEvery, its sums pass through
/// round() after each so many words.
template <class Arithmetic>
concept VectorArithmetic = requires { Arithmetic::kTileRows; };

struct FloatArithmetic {
  using Sum = Floats;
  static constexpr Index kTileRows = kFloatTileRows;
  static Sum add(Sum sum, Floats a, Floats b) { return add_products(sum, a, b); }
};

/// With several factors to a word, attention's products are shallow and finish a tile often. Registers to spare for
/// that gain more than a taller tile does.
constexpr Index kShallowTileRows = 4;

#ifndef SLA2_AMX

constexpr ThreadSetup kThreadSetup = {[] {}, [] {}};

/// Words of four bytes. Those on the left are signed.
struct ByteArithmetic {
  using Sum = Ints;
  static constexpr Index kTileRows = kUsesVnni ? kShallowTileRows : kByteTileRows;
  static constexpr bool kRightIsUnsigned = true;
  static Sum add(Sum sum, Bits a, Bits b) { return add_byte_products(sum, b, a); }
};

#endif

#ifdef SLA2_AVX512_VNNI

struct BFloat16Arithmetic {
  using Sum = Floats;
  static constexpr Index kTileRows = kShallowTileRows;
  static Sum add(Sum sum, Bits a, Bits b) { return add_bfloat16_products(sum, a, b); }
};

#endif

/// Steps of the depth between two prefetches.
constexpr Index kPrefetchPeriod = 16;

template <class Arithmetic, Index kRows, Index kSteps = kTileSteps, class Left, class Right, class Finish,
          class Prefetch>
[[gnu::always_inline]] inline void multiply_tile(Left left, Right right, Index depth, Index top, Index first,
                                                 const Finish& finish, const Prefetch& prefetch) {
  left = left.from(top, 0);
  right = right.from(0, first);
  typename Arithmetic::Sum sums[kRows * kTileVectors] = {};
  const auto each_sum = [&](const auto& visit) __attribute__((always_inline)) {
#ifdef SLA2_COMPACT
    for (Index i = 0; i < kRows * kTileVectors; ++i) visit(i / kTileVectors, i % kTileVectors * kLanes, sums[i]);
#else
    // Not a loop: GCC gives an array registers only if its indices are constants from the start.
    [&]<Index... kSum>(std::integer_sequence<Index, kSum...>) __attribute__((always_inline)) {
      (visit(kSum / kTileVectors, kSum % kTileVectors * kLanes, sums[kSum]), ...);
    }(std::make_integer_sequence<Index, kRows * kTileVectors>());
#endif
  };
#pragma GCC unroll 1
  for (Index done = kPrefetchPeriod; done <= depth; done += kPrefetchPeriod) {
    prefetch();
#pragma GCC unroll 1
    for (Index step = 0; step < kPrefetchPeriod; step += kSteps) {
      SLA2_UNROLL
      for (Index i = 0; i < kSteps; ++i) {
        each_sum([&](Index row, Index column, auto& sum) __attribute__((always_inline)) {
          sum = Arithmetic::add(sum, splat(*left.at(row, i)), load(right.at(i, column)));
          SLA2_KEEP_IN_REGISTER(sum);
        });
      }
      left = left.from(0, kSteps);
      right = right.from(kSteps, 0);
    }
    if constexpr (requires { Arithmetic::kRoundEvery; }) {
      static_assert(Arithmetic::kRoundEvery % kPrefetchPeriod == 0);
      if (done % Arithmetic::kRoundEvery != 0) continue;
      each_sum([](Index /*row*/, Index /*column*/, auto& sum) { sum = Arithmetic::round(sum); });
    }
  }
  each_sum([&](Index row, Index column, auto sum)
               __attribute__((always_inline)) { finish(top + row, first + column, sum); });
}

/// Multiplies left, [kRows, kDepth], by right, [kDepth, kColumns]. finish(row, column, sums) receives each vector of
/// the result once, tile by tile and then row by row. A tile has an even number of rows and lies within one strip.
/// Meanwhile it brings each of `fetches`, which are from ahead.h, into the cache.
template <Index kRows, Index kDepth, Index kColumns, VectorArithmetic Arithmetic = FloatArithmetic, class Left,
          class Word, Index kRightStride, class Finish, class... Fetch>
[[gnu::always_inline]] inline void multiply(Left left, Operand<Word, kRightStride, 1> right, const Finish& finish,
                                            Fetch... fetches) {
  static_assert(kColumns % kStrip == 0 && kDepth % kPrefetchPeriod == 0);
  constexpr Index kTall = Arithmetic::kTileRows;
  static_assert(kTall % 2 == 0);
  constexpr Index kRest = kRows % kTall;
  constexpr Index kPeriods = (kRows + kTall - 1) / kTall * (kColumns / kStrip) * (kDepth / kPrefetchPeriod);
  const auto prefetch = [&]() __attribute__((always_inline)) { (fetches.template advance<kPeriods>(), ...); };
#pragma GCC unroll 1
  for (Index first = 0; first < kColumns; first += kStrip) {
#pragma GCC unroll 1
    for (Index top = 0; top < kRows - kRest; top += kTall) {
      multiply_tile<Arithmetic, kTall>(left, right, kDepth, top, first, finish, prefetch);
    }
    if constexpr (kRest > 0) {
      multiply_tile<Arithmetic, kRest>(left, right, kDepth, kRows - kRest, first, finish, prefetch);
    }
  }
}

}  // namespace
}  // namespace sla2::kernels::cpu
