#pragma once

#include "kernels/cuda/device/softmax_backward.h"

// The backward pass of the sparse branch, from the unquantized inputs.

namespace sla2::kernels::cuda {

template <int kDim, Element kElement>
struct QueryBackward
    : KernelOf<QueryBackwardArguments, kStripsOfQueries, QueryGradient<kDim, kElement, KeyStage<kDim>>::kSharedBytes> {
  using Stage = KeyStage<kDim>;

  static SLA2_DEVICE void run(const QueryBackwardArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place start = block_start(block_index(), shape.query_blocks, kQueryRows);
    const List kept = list_at(a.problem.kept, block_index());
    QueryGradient<kDim, kElement, Stage, /*kHasOnes=*/true> gradient(a.problem.q, a.upstream, shape, start,
                                                                     kScoreScale<kDim>);
    const auto fetch = [&](int i, Shared stage) {
      Stage{stage}.template fetch<QueryBackward::kThreads>(a.problem, start.head, kept[i]);
    };
    pipeline<Stage::kBytes>(kept.count, fetch, [&](int i, Shared stage) {
      const int present = shape.tokens - kept[i] * kKeyRows;
      SLA2_DO_NOT_UNROLL
      for (int first = 0; first < kKeyRows && first < present; first += kKeysAtOnce) {
        gradient.add(Stage{stage}, first, [&](Strip<kKeysAtOnce>& scores) { mask_padding(scores, present - first); });
      }
    });
    gradient.finish(a.upstream, load_per_row(item(a.sparse_shares, warp_in_grid(), kStripRows)));

    // The keys were not smoothed. A row of dS sums to zero only until it is rounded, so what is left of that sum, times
    // the mean key, has to come out again.
    const auto mean = load_per_column<kDim>(item(a.problem.key_mean, start.head, kDim));
    add_to_strip<kDim>(kElement, start.strip().in(a.d_q, shape, kDim),
                       [&](Cell cell) { return gradient.d_q(cell) - gradient.d_q_of_ones(cell) * mean[cell]; });
  }
};

/// The keys stay in registers, and the values in shared memory, behind the stages.
template <int kDim, Element kElement>
struct KeyBackward : KernelOf<KeyBackwardArguments, kStripsOfKeys,
                              2 * QueryStage<kDim>::kBytes + Tile<kKeyRows, 2 * kDim>::kBytes, 2> {
  using Tokens = typename QueryStage<kDim>::Tokens;

  static SLA2_DEVICE Tile<kKeyRows, 2 * kDim> values() { return {2 * QueryStage<kDim>::kBytes}; }

  struct Keys {
    static constexpr float kScale = kScoreScale<kDim>;

    List keepers;
    Operand<kDim / 16> k;

    SLA2_DEVICE int query_block(int i) const { return keepers[i]; }

    SLA2_DEVICE Strip<16> scores(int /*i*/, Tokens queries) const {
      return dot_products<kElement, 16>(steps_of(k), queries);
    }

    static SLA2_DEVICE Strip<16> d_weights(Tokens grads) {
      return dot_products<kElement, 16>(steps_of(values().from_row(warp() * kStripRows)), grads);
    }
  };

  static SLA2_DEVICE void run(const KeyBackwardArguments& a) {
    const Shape& shape = a.problem.shape;
    const int block = static_cast<int>(load_number(a.order + block_index()));
    const Place start = block_start(block, shape.key_blocks, kKeyRows);
    const List keepers = list_at(a.keepers, block);
    if (keepers.count > 0) values().template fetch<KeyBackward::kThreads>(start.in(a.problem.v, shape));
    KeyGradients<kDim, kElement> d;
    d.add(a.problem.q, a.upstream, shape, start.head, keepers.count,
          Keys{keepers, load_operand<kDim>(start.strip().in(a.problem.k, shape))});

    add_to_strip<kDim>(kElement, start.strip().in(a.d_v, shape, kDim), [&](Cell cell) { return d.d_v[cell]; });
    const auto mean = load_per_column<kDim>(item(a.d_k_mean, start.head, kDim));
    add_to_strip<kDim>(kElement, start.strip().in(a.d_k, shape, kDim),
                       [&](Cell cell) { return d.d_k[cell] * kInverseRootOfDim<kDim> - mean[cell]; });
  }
};

}  // namespace sla2::kernels::cuda
