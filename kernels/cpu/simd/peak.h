#pragma once

#include "kernels/cpu/simd/product.h"

namespace sla2::kernels::cpu {
namespace {

/// Runs a product's inner loop on registers alone for some milliseconds, and returns the operations done.
template <VectorArithmetic Arithmetic, class Word, Index kProductsPerWord>
double spin() {
  constexpr Index kRounds = 1'000'000;
  // As many sums as a product has: fewer would wait for one another.
  constexpr Index kChains = kFloatTileRows * kTileVectors;
  typename Arithmetic::Sum sums[kChains] = {};
  auto operand = splat(Word{});
  for (Index round = 0; round < kRounds; ++round) {
#pragma GCC unroll 24
    for (auto& sum : sums) {
      SLA2_KEEP_IN_REGISTER(operand);
      sum = Arithmetic::add(sum, operand, operand);
      SLA2_KEEP_IN_REGISTER(sum);
    }
  }
  return 2.0 * kRounds * kChains * kLanes * kProductsPerWord;
}

#ifdef SLA2_AMX

template <MatrixArithmetic Arithmetic, class Word, Index kProductsPerWord>
double spin() {
  constexpr Index kRounds = 100'000;
  for (Index round = 0; round < kRounds; ++round) {
    for_each_quarter([]<int kSum>(Index /*row*/, Index /*column*/) { Arithmetic::template add<kSum, 4, 6>(); });
  }
  return 2.0 * kRounds * kSquare * kSquare * kMatrixSide * kProductsPerWord;
}

#endif

}  // namespace
}  // namespace sla2::kernels::cpu
