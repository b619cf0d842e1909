#pragma once

#include "kernels/cpu/simd/router.h"
#include "kernels/cpu/simd/tile.h"
#include "kernels/cpu/team.h"

namespace sla2::kernels::cpu {
namespace {

/// A head's gradients while both branches add to them. Its memory comes from the team's current scope.
template <Index kDim>
struct Partial {
  using KeyRows = Grid<float, kKeyBlock, kDim>;

  Partial(Team& team, const Head& head, const Destination& of_queries)
      : d_q(of_queries),
        d_k(team.take<KeyRows>(key_blocks(head.keys))),
        d_v(team.take<KeyRows>(key_blocks(head.keys))),
        sparse_share(team.take<float>(head.tokens)) {}

  void clear_keys(Team& team, Index blocks) const {
    team.for_each(blocks, [&](Index block, Index /*thread*/) { d_k[block] = d_v[block] = {}; });
  }

  void write(Team& team, const Head& head, const HeadGradients& out) const {
    // Smoothing took the mean from K, so it takes the mean from K's gradient.
    float mean[kDim] = {};
    if (head.bias == nullptr) token_mean<kDim>(team, {d_k, Element::kFloat32, kDim}, head.keys, mean);
    team.for_each(key_blocks(head.keys), [&](Index block, Index /*thread*/) {
      const Span span = span_of(block, kKeyBlock, head.keys);
      for (Index row = 0; row < span.count; ++row) {
        write_token(out.k, span.first + row, Channels<kDim>::at(&d_k[block](row, 0)) - Channels<kDim>::at(mean));
      }
      write_tile<kDim>(d_v[block], span, out.v);
    });
  }

  Destination d_q;      ///< the result itself: it gets only two terms, so 16 bits lose little
  KeyRows* d_k;         ///< one for each key block; of the smoothed keys
  KeyRows* d_v;         ///< one for each key block
  float* sparse_share;  ///< for each query, the softmax branch's share of its output
};

}  // namespace
}  // namespace sla2::kernels::cpu
