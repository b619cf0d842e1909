#pragma once

#include "kernels/cpu/simd/sparse_backward.h"
#include "kernels/cpu/simd/sparse_forward.h"

// The sparse branch with the centroid tail: a second softmax branch, whose keys and values are the key blocks' means.

namespace sla2::kernels::cpu {
namespace {

/// The tail as a head of its own. Its memory comes from the team's current scope.
template <Index kDim>
Head tail_of(Team& team, const Head& head) {
  static constexpr float kZeros[kDim] = {};
  const Index blocks = key_blocks(head.tokens);
  const Index rows = query_blocks(head.tokens);
  const Index width = key_blocks(blocks);
  auto* keys = block_sums(team, head.k, head.tokens, kKeyBlock, Channels<kDim>::at(head.key_mean));
  auto* values = block_sums(team, head.v, head.tokens, kKeyBlock, Channels<kDim>{});
  auto* log_lengths = team.take<float>(blocks);
  for (Index block = 0; block < blocks; ++block) {
    const float length = span_of(block, kKeyBlock, head.tokens).count;
    keys[block] = keys[block] * splat(1 / length);
    values[block] = values[block] * splat(1 / length);
    log_lengths[block] = __builtin_logf(length);
  }

  auto* bias = team.take<float>(rows * blocks);
  auto* all = team.take<int32_t>(rows * width);
  auto* counts = team.take<int32_t>(rows);
  team.for_each(rows, [&](Index row, Index /*thread*/) {
    std::memcpy(bias + row * blocks, log_lengths, blocks * sizeof(float));
    for (Index i = 0; i < head.counts[row]; ++i) bias[row * blocks + head.kept[row * head.width + i]] = kLeftOutBias;
    for (Index i = 0; i < width; ++i) all[row * width + i] = i;
    counts[row] = width;
  });
  return {.tokens = head.tokens,
          .keys = blocks,
          .q = head.q,
          .k = {keys, Element::kFloat32, kDim},
          .v = {values, Element::kFloat32, kDim},
          .key_mean = kZeros,
          .kept = all,
          .counts = counts,
          .width = width,
          .bias = bias};
}

/// 1 - alpha.
inline float tail_share(const CentroidMixing& mixing, float margin) {
  return margin > -kLeftOutBias / 2 ? 0 : 1 / (1 + __builtin_expf(mixing.gain * margin + mixing.bias));
}

template <Index kDim, class Format>
void centroid_forward(Team& team, const Head& head, Quantization quantization, const CentroidMixing& mixing,
                      const Destination& out, const CentroidContrast<float>& contrast) {
  const auto scope = team.scope();
  const Head tail_head = tail_of<kDim>(team, head);
  const PlainBranch<kDim, Format> tail_branch(team, tail_head);
  with_sparse_branch<kDim, Format>(team, head, quantization, [&](const SoftmaxBranch<kDim>& branch) {
    team.for_each(query_blocks(head.tokens), [&](Index block, Index thread) {
      const Span span = span_of(block, kQueryBlock, head.tokens);
      const Attended<kDim>& sparse = branch.attend(block, thread);
      const Attended<kDim>& tail = tail_branch.attend(block, thread);
      for (Index row = 0; row < span.count; ++row) {
        const Index token = span.first + row;
        const float margin = sparse.log_sum_exp[row] - tail.log_sum_exp[row];
        const auto exact = Channels<kDim>::at(&sparse.values(row, 0));
        const auto difference = exact - Channels<kDim>::at(&tail.values(row, 0));
        write_token(out, token, exact - difference * splat(tail_share(mixing, margin)));
        if (contrast.margin == nullptr) continue;
        difference.store_at(contrast.difference + token * kDim);
        contrast.margin[token] = margin;
      }
    });
  });
}

template <Index kDim, class Format>
void centroid_backward(Team& team, const Head& head, const CentroidMixing& mixing,
                       const CentroidContrast<const float>& contrast, const Source& grad, const HeadGradients& out) {
  const auto scope = team.scope();
  auto* d_margin = team.take<float>(head.tokens);
  const auto through_tail = [&](const Lists& /*keepers*/, const Partial<kDim>& partial) {
    const auto tail_scope = team.scope();
    const Head tail = tail_of<kDim>(team, head);
    const Partial<kDim> of_tail(team, tail, out.q);
    auto* d_tail_sum = team.take<float>(head.tokens);
    team.for_each(query_blocks(head.tokens), [&](Index block, Index /*thread*/) {
      const Span span = span_of(block, kQueryBlock, head.tokens);
      for_each_token<kDim>(grad, span, [&](Index row, const Channels<kDim>& g) {
        const Index token = span.first + row;
        const float share = tail_share(mixing, contrast.margin[token]);
        const float d_alpha = (g * Channels<kDim>::at(contrast.difference + token * kDim)).sum()[0];
        out.alpha_logit[token] = share * (1 - share) * d_alpha;
        d_margin[token] = mixing.gain * out.alpha_logit[token];
        d_tail_sum[token] = -d_margin[token];
        partial.sparse_share[token] = 1 - share;
        of_tail.sparse_share[token] = share;
        write_token(out.q, token, Channels<kDim>{});
      });
    });
    of_tail.clear_keys(team, tail.width);
    SparseBackward<kDim, Format>::run(team, tail, {grad, d_tail_sum}, keeper_lists(team, tail), of_tail);

    team.for_each(tail.keys, [&](Index block, Index /*thread*/) {
      const Floats part = splat(1.0F / span_of(block, kKeyBlock, head.tokens).count);
      const auto d_k = Channels<kDim>::at(&of_tail.d_k[block / kKeyBlock](block % kKeyBlock, 0)) * part;
      const auto d_v = Channels<kDim>::at(&of_tail.d_v[block / kKeyBlock](block % kKeyBlock, 0)) * part;
      for (Index row = 0; row < kKeyBlock; ++row) {
        d_k.store_at(&partial.d_k[block](row, 0));
        d_v.store_at(&partial.d_v[block](row, 0));
      }
    });
  };
  backward_from<kDim, Format>(through_tail, team, head, {grad, d_margin}, out);
}

}  // namespace
}  // namespace sla2::kernels::cpu
