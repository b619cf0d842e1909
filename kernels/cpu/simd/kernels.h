#pragma once

#include "kernels/cpu/simd/mix.h"
#include "kernels/cpu/simd/peak.h"
#include "kernels/cpu/simd/router.h"
#include "kernels/cpu/simd/sparse_backward.h"
#include "kernels/cpu/simd/sparse_forward.h"

// All the steps, for the instruction set that vector.h selects.

namespace sla2::kernels::cpu {
namespace {

template <Index kDim>
void backward(Team& team, const Head& head, const MixInputs& inputs, const Source& grad, const HeadGradients& out) {
  using KeyRows = typename Partial<kDim>::KeyRows;
  const auto scope = team.scope();
  const Index blocks = key_blocks(head.tokens);
  const Lists keepers = keeper_lists(team, head);
  const Partial<kDim> partial{out.q, team.take<KeyRows>(blocks), team.take<KeyRows>(blocks),
                              team.take<float>(head.tokens)};
  mix_backward(team, head, inputs, grad, keepers, partial, out.alpha_logit);
  SparseBackward<kDim>::run(team, head, grad, keepers, partial);

  // Smoothing took the mean from K, so it takes the mean from K's gradient.
  float mean[kDim];
  token_mean<kDim>(team, {partial.d_k, Element::kFloat32, kDim}, head.tokens, mean);
  team.for_each(blocks, [&](Index block, Index /*thread*/) {
    const Span span = span_of(block, kKeyBlock, head.tokens);
    for (Index row = 0; row < span.count; ++row) {
      write_token(out.k, span.first + row, Channels<kDim>::at(&partial.d_k[block](row, 0)) - Channels<kDim>::at(mean));
    }
    write_tile<kDim>(partial.d_v[block], span, out.v);
  });
}

template <Index kDim>
constexpr Steps kSteps = {route<kDim>, token_mean<kDim>, sparse_forward<kDim>, mix<kDim>, backward<kDim>};

constexpr Kernels kKernels = {kSteps<64>, kSteps<128>, spin<FloatArithmetic, Floats, 1>, spin<ByteArithmetic, Bits, 4>};

}  // namespace
}  // namespace sla2::kernels::cpu
