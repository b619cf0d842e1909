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
    queries_.read(head, span, z, inputs.alpha_logit[block]);
    std::memcpy(out.sparse_share + span.first, queries_.sparse_share, span.count * sizeof(float));
    read_left<Format, kDim>(grad, span, grad_);
    multiply_in<Format, kQueryBlock, kDim, kDim>(
        operand(grad_), state.transposed_into(h_transposed_), store_in(h_times_grad_),
        queries_ahead<kDim>({inputs.sparse, Element::kFloat32, kDim}, block, head.tokens),
        queries_ahead<kDim>(source_of(out.d_q), block, head.tokens));

    Floats d_logit{};
    for (Index first = 0; first < kQueryBlock; first += kLanes) {
      d_logit += compare_branches(span, first, inputs.sparse);
      weigh(span, first, z, out.d_q);
    }
    read_right<Format, kDim>(grad, span, grad_by_query_);
    state.template set_product<kQueryBlock>(transposer_(weights_), operand(grad_by_query_),
                                            queries_ahead<kDim>(head.q, block + 1, head.tokens),
                                            queries_ahead<kDim>(grad, block + 1, head.tokens),
                                            ahead(states[smaller(block + 1, query_blocks(head.tokens) - 1)]));
    set_sums(state);
    return sum_of_lanes(d_logit)[0];
  }

 private:
  using Token = Channels<kDim>;
  static constexpr Index kPerWord = Format::kPerWord;

  /// Fills dot_linear_ for kLanes queries, and returns what each adds to the gradient of alpha_logit.
  Floats compare_branches(Span span, Index first, const float* sparse) {
    Floats of_linear[kLanes];
    Floats of_sparse[kLanes];
    for (Index row = first; row < first + kLanes; ++row) {
      const Token values = row < span.count ? Token::at(sparse + (span.first + row) * kDim) : Token::zeros();
      of_sparse[row - first] = (unpacked<Format, kDim>(&grad_(row, 0)) * values).sum_by_lane();
      of_linear[row - first] = (queries_.features(row) * Token::at(&h_times_grad_(row, 0))).sum_by_lane();
    }
    const Floats dot_linear = sum_of_each(of_linear) * load(queries_.inverse_total + first);
    store(dot_linear_ + first, dot_linear);
    return load(queries_.sparse_share + first) * load(queries_.linear_share + first) *
           (sum_of_each(of_sparse) - dot_linear);
  }

  /// Fills weights_ for those queries, and writes their gradient.
  void weigh(Span span, Index first, const Token& z, const Destination& d_q) {
    const auto weights = [&](Index row) __attribute__((always_inline)) {
      return queries_.features(row) * splat(queries_.linear_gain[row]);
    };
    for (Index row = first; row < first + kLanes; row += kPerWord) {
      store_joined<Format>(weights, row, &weights_(row / kPerWord, 0));
    }
    for (Index row = first; row < smaller(first + kLanes, span.count); ++row) {
      // The softmax's Jacobian has a second term, in phi(q) . d phi(q). Here that is zero.
      write_token(d_q, span.first + row,
                  weights(row) * (Token::at(&h_times_grad_(row, 0)) - z * splat(dot_linear_[row])));
    }
  }

  /// From the weights as the product saw them.
  void set_sums(State<kDim, Format>& state) const {
    auto d_z = Token::zeros();
    auto mass = Token::zeros();
    for (Index word = 0; word < kQueryBlock / kPerWord; ++word) {
      SLA2_UNROLL
      for (Index i = 0; i < kPerWord; ++i) {
        const Token weights = parted<Format, kDim>(&weights_(word, 0), i);
        d_z = d_z - weights * splat(dot_linear_[word * kPerWord + i]);
        mass = mass + weights;
      }
    }
    state.set_sums(d_z, mass);
  }

  QueryFeatures<kDim, Format> queries_;
  LeftWords<Format, kQueryBlock, kDim> grad_;
  RightWords<Format, kQueryBlock, kDim> grad_by_query_;
  RightWords<Format, kDim, kDim> h_transposed_;
  Tile<kQueryBlock, kDim> h_times_grad_;
  RightWords<Format, kQueryBlock, kDim> weights_;  ///< s phi(q)
  Transposer<Format, kQueryBlock, kDim> transposer_;
  float dot_linear_[kQueryBlock];  ///< g . o
};

template <Index kDim, class Format>
class KeyMixBackward {
 public:
  /// Overwrites the block's part of out.d_k and out.d_v.
  void run(const Head& head, Index block, const State<kDim, Format>* d_states, const Partial<kDim>& out) {
    const State<kDim, Format>& d_state = d_states[block];
    const Index next = smaller(block + 1, key_blocks(head.tokens) - 1);
    auto& d_k = out.d_k[block];
    const Span span = span_of(block, kKeyBlock, head.tokens);
    for (Index first = 0; first < kKeyBlock; first += kLanes) {
      const Softmaxes<kDim, Format::kExpDegree> phi(head.k, span, first, head.key_mean);
      for (Index i = 0; i < kLanes; ++i) {
        phi(i).store_at(&features_(first + i, 0));
        store_packed<Format>(phi(i), &words_(first + i, 0));
      }
    }
    multiply_in<Format, kKeyBlock, kDim, kDim>(operand(words_), operand(d_state), store_in(out.d_v[block]), ahead(d_k),
                                               keys_ahead<kDim>(head.k, block + 1, head.tokens),
                                               keys_ahead<kDim>(head.v, block + 1, head.tokens));
    read_left<Format, kDim>(head.v, span, words_);
    multiply_in<Format, kKeyBlock, kDim, kDim>(operand(words_), d_state.transposed_into(d_h_), store_in(d_k),
                                               ahead(out.d_v[next]), ahead(d_states[next]));
    const Channels<kDim> d_z = d_state.z();
    for (Index row = 0; row < kKeyBlock; ++row) {
      const auto phi = Channels<kDim>::at(&features_(row, 0));
      const Channels<kDim> product = phi * (Channels<kDim>::at(&d_k(row, 0)) + d_z);
      (product - phi * product.sum()).store_at(&d_k(row, 0));
    }
  }

 private:
  Tile<kKeyBlock, kDim> features_;
  LeftWords<Format, kKeyBlock, kDim> words_;  ///< the features, and then V
  RightWords<Format, kDim, kDim> d_h_;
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
  team.for_each(key_blocks(head.tokens),
                [&](Index block, Index thread) { key_workers[thread].run(head, block, states, partial); });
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
