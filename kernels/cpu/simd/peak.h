#pragma once

#include "kernels/cpu/simd/product.h"

namespace sla2::kernels::cpu {
namespace {

/// Runs a product's inner loop on registers alone for some milliseconds, and returns the operations done.
template <class Arithmetic, class Vector, Index kProductsPerWord>
double spin() {
  constexpr Index kRounds = 1'000'000;
  constexpr Index kChains = 12;
  typename Arithmetic::Sum sums[kChains] = {};
  Vector operand{};
  for (Index round = 0; round < kRounds; ++round) {
    SLA2_UNROLL
    for (auto& sum : sums) {
      SLA2_KEEP_IN_REGISTER(operand);
      sum = Arithmetic::add(sum, operand, operand);
      SLA2_KEEP_IN_REGISTER(sum);
    }
  }
  return 2.0 * kRounds * kChains * kLanes * kProductsPerWord;
}

}  // namespace
}  // namespace sla2::kernels::cpu
