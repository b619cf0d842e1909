#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "worker/engine/training/randomness.h"

namespace sla2::calibration {

/// The queries that stand for a layer in one step.
struct QuerySample {
  /// int64 [blocks]: query blocks, ascending.
  at::Tensor blocks;
  /// int64 [blocks, queries per block]: tokens.
  at::Tensor tokens;
  /// float32 [blocks]: each block's length over a full block's.
  at::Tensor weights;
};

/// Picks up to `most_blocks` query blocks, and from each, one query out of each of `per_block` equal runs.
QuerySample sample_queries(int64_t tokens, int64_t most_blocks, int64_t per_block, const training::Key& key);

/// A router's choices for the sampled query blocks.
struct Choice {
  /// [heads, sampled blocks, key blocks], from 0 to 1.
  at::Tensor mask;
  /// [heads, sampled blocks]
  at::Tensor alpha_logit;
  /// Whether the mask takes values between 0 and 1.
  bool soft = false;
  /// [heads, sampled blocks], for the centroid tail alone. alpha_logit is then the bias.
  at::Tensor alpha_gain;
};

/// For each choice, SLA2's squared error against full attention over full attention's energy, on the sampled queries,
/// as a mean over heads. Its gradient reaches the choice's mask, unkept blocks included, and its alpha.
///
/// q, k and v are [heads, tokens, dim]. The work goes a head and a few query blocks at a time, so that memory grows
/// with the tokens and not with their square.
std::vector<at::Tensor> sampled_errors(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v,
                                       const QuerySample& sample, const std::vector<Choice>& choices);

}  // namespace sla2::calibration
