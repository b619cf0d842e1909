#pragma once

#include "kernels/cpu/simd/product.h"
#include "kernels/cpu/simd/tile.h"
#include "kernels/cpu/team.h"

// Smoothing, pooling and routing.

namespace sla2::kernels::cpu {
namespace {

/// For each block of tokens, the sum of their differences from `origin`.
template <Index kDim>
Channels<kDim>* block_sums(Team& team, const Source& x, Index tokens, Index size, const Channels<kDim>& origin) {
  const Index blocks = (tokens + size - 1) / size;
  auto* sums = team.take<Channels<kDim>>(blocks);
  team.for_each(blocks, [&](Index block, Index /*thread*/) {
    Channels<kDim> sum{};
    for_each_token<kDim>(x, span_of(block, size, tokens),
                         [&](Index /*row*/, const Channels<kDim>& token) { sum = sum + (token - origin); });
    sums[block] = sum;
  });
  return sums;
}

template <Index kDim>
Channels<kDim> mean_of_sums(const Channels<kDim>* sums, Index tokens) {
  Channels<kDim> total{};
  for (Index block = 0; block < key_blocks(tokens); ++block) total = total + sums[block];
  return total * splat(1.0F / tokens);
}

/// Averaging the differences from the first token keeps a large common offset out of the sums, and makes the mean
/// of equal tokens exact.
template <Index kDim>
void token_mean(Team& team, const Source& x, Index tokens, float* mean) {
  const auto scope = team.scope();
  const Channels<kDim> origin = read_token<kDim>(x, 0);
  (origin + mean_of_sums(block_sums(team, x, tokens, kKeyBlock, origin), tokens)).store_at(mean);
}

/// The router projects and scores this many blocks at a time.
constexpr Index kGroup = 64;

/// The projected means of a group of blocks: [channel, block].
template <Index kDim>
using Projected = Tile<kDim, kGroup>;

/// Projects each block's mean less `centre`.
template <Index kDim>
Projected<kDim>* project(Team& team, const Channels<kDim>* sums, Index tokens, Index size, const Channels<kDim>& centre,
                         const float* weights) {
  const Index blocks = (tokens + size - 1) / size;
  const Index groups = (blocks + kGroup - 1) / kGroup;
  auto* projected = team.take<Projected<kDim>>(groups);
  struct Scratch {
    Tile<kGroup, kDim> means;
    Tile<kDim, kGroup> by_channel;
  };
  auto* scratches = team.take<Scratch>(team.size());
  team.for_each(groups, [&](Index group, Index thread) {
    Scratch& scratch = scratches[thread];
    for (Index row = 0; row < kGroup; ++row) {
      const Index block = group * kGroup + row;
      Channels<kDim> mean{};
      if (block < blocks) mean = sums[block] * splat(1.0F / span_of(block, size, tokens).count) - centre;
      mean.store_at(&scratch.means(row, 0));
    }
    transpose<kGroup, kDim>(scratch.means, scratch.by_channel);
    multiply<kDim, kDim, kGroup>(Operand<float, kDim, 1>{weights}, operand(scratch.by_channel),
                                 store_in(projected[group]));
  });
  return projected;
}

/// Integers that order as the scores do. Unlike the floats they order NaN too, and the two zeros are one.
inline Ints ranks_of(Floats scores) {
  const Ints magnitudes = Ints(scores) & INT32_MAX;
  return Ints(scores) < 0 ? -magnitudes : magnitudes;
}

/// Writes the indices of the `keep` highest of `count` ranks, in ascending order. Ties go to the lower index.
/// It finds the lowest of them by bisection, which has no branch to mispredict. `ranks` has room for whole vectors.
inline void select_top(int32_t* ranks, Index count, Index keep, int32_t* chosen) {
  for (Index i = count; i % kLanes != 0; ++i) ranks[i] = INT32_MIN;
  const auto count_above = [&](int32_t bar) {
    Ints above{};
    for (Index i = 0; i < count; i += kLanes) above -= load_as<Ints>(ranks + i) > bar;
    return static_cast<Index>(sum_of_lanes(to_floats(above))[0]);
  };
  // Without ties, some bar has exactly `keep` above it. With them, this ends one below the lowest rank that is kept.
  int32_t bar = INT32_MIN;
  Index above = count;
  for (Index step = Index{1} << 31U; step > 0 && above != keep; step /= 2) {
    const auto higher = static_cast<int32_t>(bar + step);
    const Index above_higher = count_above(higher);
    bar = above_higher >= keep ? higher : bar;
    above = above_higher >= keep ? above_higher : above;
  }
  const int32_t lowest = bar + 1;
  Index ties = keep - count_above(lowest);
  for (int32_t i = 0; i < count; ++i) {
    if (ranks[i] > lowest || (ranks[i] == lowest && ties-- > 0)) *chosen++ = i;
  }
}

template <Index kDim>
void route(Team& team, const RouterInputs& inputs, Index keep, int32_t* kept) {
  const auto scope = team.scope();
  const Index tokens = inputs.tokens;
  const Channels<kDim> zero{};
  const auto* query_sums = block_sums(team, inputs.q, tokens, kQueryBlock, zero);
  const auto* key_sums = block_sums(team, inputs.k, tokens, kKeyBlock, read_token<kDim>(inputs.k, 0));
  const auto* queries = project(team, query_sums, tokens, kQueryBlock, zero, inputs.proj_q);
  const auto* keys = project(team, key_sums, tokens, kKeyBlock, mean_of_sums(key_sums, tokens), inputs.proj_k);

  // The scores are not divided by sqrt(dim), which would not change their order.
  constexpr Index kRows = 16;
  const Index key_groups = (key_blocks(tokens) + kGroup - 1) / kGroup;
  const Index stride = key_groups * kGroup;
  auto* all_ranks = team.take<int32_t>(team.size() * kRows * stride);
  team.for_each((query_blocks(tokens) + kRows - 1) / kRows, [&](Index item, Index thread) {
    const Span rows = span_of(item, kRows, query_blocks(tokens));
    const auto own = transposed(queries[rows.first / kGroup]).from(rows.first % kGroup, 0);
    int32_t* ranks = all_ranks + thread * kRows * stride;
    for (Index group = 0; group < key_groups; ++group) {
      multiply<kRows, kDim, kGroup>(own, operand(keys[group]), [&](Index row, Index column, Floats x) {
        store(ranks + row * stride + group * kGroup + column, ranks_of(x));
      });
    }
    for (Index row = 0; row < rows.count; ++row) {
      select_top(ranks + row * stride, key_blocks(tokens), keep, kept + (rows.first + row) * keep);
    }
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
