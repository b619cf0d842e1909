#pragma once

#include "kernels/cpu/simd/states.h"
#include "kernels/numerics.h"

// The linear branch of the queries, and its mix with the sparse branch.

namespace sla2::kernels::cpu {
namespace {

/// A query block's side of the linear branch. The output of a query is
/// sparse_share * its sparse output + linear_gain * phi(q) H.
template <Index kDim>
struct QueryFeatures {
  void read(const Head& head, Span span, const Channels<kDim>& z, float alpha_logit) {
    const float alpha = 1 / (1 + __builtin_expf(-alpha_logit));
    const float beta = 1 / (1 + __builtin_expf(alpha_logit));
    for (Index row = span.count; row < kQueryBlock; ++row) sparse_share[row] = linear_gain[row] = 0;
    read_tile<kDim>(head.q, span, phi, [&](Index row, const Channels<kDim>& q) __attribute__((always_inline)) {
      const Channels<kDim> features = softmax(q);
      const float total = (features * z).sum()[0];
      const bool absent = total <= kLeastLinearWeight;
      inverse_total[row] = absent ? 0 : 1 / total;
      sparse_share[row] = absent ? 1 : alpha;
      linear_share[row] = absent ? 0 : beta;
      linear_gain[row] = beta * inverse_total[row];
      return features;
    });
  }

  Tile<kQueryBlock, kDim> phi;
  float inverse_total[kQueryBlock];  ///< 1 / (phi(q) Z)
  float sparse_share[kQueryBlock];
  float linear_share[kQueryBlock];
  float linear_gain[kQueryBlock];  ///< linear_share * inverse_total
};

template <Index kDim>
void mix(Team& team, const Head& head, const MixInputs& inputs, const Destination& out) {
  const auto scope = team.scope();
  const State<kDim>* states = unkept_states<kDim>(team, head);
  struct Scratch {
    QueryFeatures<kDim> queries;
    Tile<kQueryBlock, kDim> linear;
  };
  auto* scratches = team.take<Scratch>(team.size());
  const Index blocks = query_blocks(head.tokens);
  team.for_each(blocks, [&](Index block, Index thread) {
    auto& [queries, linear] = scratches[thread];
    const Span span = span_of(block, kQueryBlock, head.tokens);
    const float* sparse = inputs.sparse + span.first * kDim;
    queries.read(head, span, states[block].z(), inputs.alpha_logit[block]);
    multiply<kQueryBlock, kDim, kDim>(operand(queries.phi), operand(states[block]), store_in(linear),
                                      queries_ahead<kDim>({inputs.sparse, Element::kFloat32, kDim}, block, head.tokens),
                                      queries_ahead<kDim>(head.q, block + 1, head.tokens),
                                      ahead(states[smaller(block + 1, blocks - 1)]));
    for (Index row = 0; row < span.count; ++row) {
      write_token(out, span.first + row,
                  Channels<kDim>::at(sparse + row * kDim) * splat(queries.sparse_share[row]) +
                      Channels<kDim>::at(&linear(row, 0)) * splat(queries.linear_gain[row]));
    }
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
