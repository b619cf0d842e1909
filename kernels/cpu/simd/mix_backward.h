#pragma once

#include "kernels/cpu/simd/mix.h"
#include "kernels/cpu/simd/sparse_backward.h"

// The backward pass of mix.h. With o = phi(q) H / (phi(q) Z), g the output's gradient, and s = linear_gain:
//   d phi(q) = s (H g - (g . o) Z)      dH = sum s phi(q)^T g      dZ = -sum s (g . o) phi(q)
//   d phi(k) = dh v + dz                dv = phi(k) dh
// where dh and dz sum dH and dZ over the query blocks that do not keep the key's block.

namespace sla2::kernels::cpu {
namespace {

template <Index kDim, class Format>
class QueryMixBackward {
 public:
  /// Replaces the block's state with its gradient, writes its queries' part of `out`, and returns the gradient of its
  /// alpha_logit.
  float run(const Head& head, Index block, const MixInputs& inputs, const Source& grad, State<kDim, Format>* states,
            const Partial<kDim>& out) {
    const Span span = span_of(block, kQueryBlock, head.tokens);
    State<kDim, Format>& state = states[block];
    const Channels<kDim> z = state.z();
    const float* sparse = inputs.sparse + span.first * kDim;
    queries_.read(head, span, z, inputs.alpha_logit[block]);
    read_tile<kDim>(grad, span, grad_);
    multiply_in<Format, kQueryBlock, kDim, kDim>(
        left_.left(grad_), state.transposed_into(h_transposed_), store_in(h_times_grad_),
        queries_ahead<kDim>({inputs.sparse, Element::kFloat32, kDim}, block, head.tokens));

    Channels<kDim> d_z{};
    Channels<kDim> mass{};
    float d_logit = 0;
    for (Index row = 0; row < span.count; ++row) {
      const auto phi = Channels<kDim>::at(&queries_.phi(row, 0));
      const auto h_g = Channels<kDim>::at(&h_times_grad_(row, 0));
      const Floats dot_linear = (phi * h_g).sum() * queries_.inverse_total[row];
      const float dot_sparse = (Channels<kDim>::at(&grad_(row, 0)) * Channels<kDim>::at(sparse + row * kDim)).sum()[0];
      const Channels<kDim> weights = rounded<Format>(phi * splat(queries_.linear_gain[row]));
      // The softmax's Jacobian has a second term, in phi(q) . d phi(q). Here that is zero.
      write_token(out.d_q, span.first + row, phi * splat(queries_.linear_gain[row]) * (h_g - z * dot_linear));
      weights.store_at(&queries_.phi(row, 0));
      d_z = d_z - weights * dot_linear;
      mass = mass + weights;
      d_logit += queries_.sparse_share[row] * queries_.linear_share[row] * (dot_sparse - dot_linear[0]);
      out.sparse_share[span.first + row] = queries_.sparse_share[row];
    }
    state.template set_product<kQueryBlock>(left_.transposed_left(queries_.phi), right_.right(grad_), h_,
                                            queries_ahead<kDim>(head.q, block + 1, head.tokens),
                                            queries_ahead<kDim>(grad, block + 1, head.tokens),
                                            ahead(states[smaller(block + 1, query_blocks(head.tokens) - 1)]));
    state.set_sums(d_z, mass);
    return d_logit;
  }

 private:
  QueryFeatures<kDim, Format> queries_;
  Tile<kQueryBlock, kDim> grad_;
  Tile<kDim, kDim> h_;
  Tile<kQueryBlock, kDim> h_times_grad_;
  Packer<Format, kQueryBlock, kDim> left_, right_;
  RightWords<Format, kDim, kDim> h_transposed_;
};

template <Index kDim, class Format>
class KeyMixBackward {
 public:
  using KeyRows = typename Partial<kDim>::KeyRows;

  /// Overwrites d_k and d_v.
  void run(const Head& head, Index block, const State<kDim, Format>* d_states, KeyRows& d_k, KeyRows& d_v) {
    const State<kDim, Format>& d_state = d_states[block];
    const Span span = span_of(block, kKeyBlock, head.tokens);
    read_key_features<kDim, Format>(head, span, features_);
    read_left<Format, kDim>(head.v, span, values_);
    multiply_in<Format, kKeyBlock, kDim, kDim>(left_.left(features_), operand(d_state), store_in(d_v),
                                               keys_ahead<kDim>(head.k, block + 1, head.tokens),
                                               keys_ahead<kDim>(head.v, block + 1, head.tokens));
    multiply_in<Format, kKeyBlock, kDim, kDim>(operand(values_), d_state.transposed_into(d_h_), store_in(d_k),
                                               ahead(d_states[smaller(block + 1, key_blocks(head.tokens) - 1)]));
    const Channels<kDim> d_z = d_state.z();
    for (Index row = 0; row < kKeyBlock; ++row) {
      const auto phi = Channels<kDim>::at(&features_(row, 0));
      const Channels<kDim> product = phi * (Channels<kDim>::at(&d_k(row, 0)) + d_z);
      (product - phi * product.sum()).store_at(&d_k(row, 0));
    }
  }

 private:
  Tile<kKeyBlock, kDim> features_;
  LeftWords<Format, kKeyBlock, kDim> values_;
  RightWords<Format, kDim, kDim> d_h_;
  Packer<Format, kKeyBlock, kDim> left_;
};

/// Overwrites all of `partial`, and d_alpha_logit.
template <Index kDim, class Format>
void mix_backward(Team& team, const Head& head, const MixInputs& inputs, const Source& grad, const Lists& keepers,
                  const Partial<kDim>& partial, float* d_alpha_logit) {
  const auto scope = team.scope();
  State<kDim, Format>* states = unkept_states<kDim, Format>(team, head);

  auto* query_workers = team.take<QueryMixBackward<kDim, Format>>(team.size());
  team.for_each(query_blocks(head.tokens), [&](Index block, Index thread) {
    d_alpha_logit[block] = query_workers[thread].run(head, block, inputs, grad, states, partial);
  });
  sum_unlisted(team, states, query_blocks(head.tokens), keepers);

  auto* key_workers = team.take<KeyMixBackward<kDim, Format>>(team.size());
  team.for_each(key_blocks(head.tokens), [&](Index block, Index thread) {
    key_workers[thread].run(head, block, states, partial.d_k[block], partial.d_v[block]);
  });
}

template <Index kDim, class Format>
void backward(Team& team, const Head& head, const MixInputs& inputs, const Source& grad, const HeadGradients& out) {
  const auto through_mix = [&](const Lists& keepers, const Partial<kDim>& partial) {
    mix_backward<kDim, Format>(team, head, inputs, grad, keepers, partial, out.alpha_logit);
  };
  backward_from<kDim, Format>(through_mix, team, head, {grad, nullptr}, out);
}

}  // namespace
}  // namespace sla2::kernels::cpu
