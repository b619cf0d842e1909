#pragma once

#include "kernels/cpu/simd/sparse_forward.h"
#include "kernels/cpu/simd/states.h"
#include "kernels/numerics.h"

// The linear branch of the queries, and its mix with the sparse branch.

namespace sla2::kernels::cpu {
namespace {

/// A query block's side of the linear branch. The output of a query is
/// sparse_share * its sparse output + linear_gain * phi(q) H.
template <Index kDim, class Format>
struct QueryFeatures {
  void read(const Head& head, Span span, const Channels<kDim>& z, float alpha_logit) {
    const float alpha = 1 / (1 + __builtin_expf(-alpha_logit));
    const float beta = 1 / (1 + __builtin_expf(alpha_logit));
    for (Index row = 0; row < kQueryBlock; row += kLanes) {
      const Softmaxes<kDim, Format::kExpDegree> exact(head.q, span, row, /*mean=*/nullptr);
      Floats totals[kLanes];
      for (Index i = 0; i < kLanes; ++i) {
        store_packed<Format>(exact(i), &phi(row + i, 0));
        totals[i] = (features(row + i) * z).sum_by_lane();
      }
      const Floats total = sum_of_each(totals);
      const Ints absent = total <= kLeastLinearWeight;
      const Floats inverse = absent ? Floats{} : 1 / total;
      store(inverse_total + row, inverse);
      store(sparse_share + row, absent ? splat(1.0F) : splat(alpha));
      store(linear_share + row, absent ? Floats{} : splat(beta));
      store(linear_gain + row, beta * inverse);
    }
  }

  [[gnu::always_inline]] Channels<kDim> features(Index row) const { return unpacked<Format, kDim>(&phi(row, 0)); }

  LeftWords<Format, kQueryBlock, kDim> phi;
  float inverse_total[kQueryBlock];  ///< 1 / (phi(q) Z)
  float sparse_share[kQueryBlock];
  float linear_share[kQueryBlock];
  float linear_gain[kQueryBlock];  ///< linear_share * inverse_total
};

/// Its memory comes from the team's current scope.
template <Index kDim, class Format>
class Mixer {
 public:
  Mixer(Team& team, const Head& head, const float* alpha_logit)
      : head_(head),
        alpha_logit_(alpha_logit),
        states_(unkept_states<kDim, Format>(team, head)),
        queries_(team.take<QueryFeatures<kDim, Format>>(team.size())) {}

  /// Writes a query block's output. It overwrites `values`, which are the sparse branch's.
  void mix(Index block, Index thread, Tile<kQueryBlock, kDim>& values, const Destination& out) const {
    QueryFeatures<kDim, Format>& queries = queries_[thread];
    const Span span = span_of(block, kQueryBlock, head_.tokens);
    queries.read(head_, span, states_[block].z(), alpha_logit_[block]);
    const auto blend = [&](Index row, Index c, Floats linear) {
      store(&values(row, c), load(&values(row, c)) * queries.sparse_share[row] + linear * queries.linear_gain[row]);
    };
    multiply_in<Format, kQueryBlock, kDim, kDim>(operand(queries.phi), operand(states_[block]), blend,
                                                 queries_ahead<kDim>(source_of(out), block, head_.tokens),
                                                 queries_ahead<kDim>(head_.q, block + 1, head_.tokens),
                                                 ahead(states_[smaller(block + 1, query_blocks(head_.tokens) - 1)]));
    write_tile<kDim>(values, span, out);
  }

 private:
  const Head& head_;
  const float* alpha_logit_;
  const State<kDim, Format>* states_;
  QueryFeatures<kDim, Format>* queries_;
};

template <Index kDim, class Format>
void mix(Team& team, const Head& head, const MixInputs& inputs, const Destination& out) {
  const auto scope = team.scope();
  const Mixer<kDim, Format> mixer(team, head, inputs.alpha_logit);
  auto* values = team.take<Tile<kQueryBlock, kDim>>(team.size());
  team.for_each(query_blocks(head.tokens), [&](Index block, Index thread) {
    read_tile<kDim>({inputs.sparse, Element::kFloat32, kDim}, span_of(block, kQueryBlock, head.tokens), values[thread]);
    mixer.mix(block, thread, values[thread], out);
  });
}

template <Index kDim, class Format>
void forward(Team& team, const Head& head, Quantization quantization, const float* alpha_logit, const Destination& out,
             float* sparse) {
  with_sparse_branch<kDim, Format>(team, head, quantization, [&](const SoftmaxBranch<kDim>& branch) {
    // Second, since its states drive K and V out of the cache.
    const Mixer<kDim, Format> mixer(team, head, alpha_logit);
    team.for_each(query_blocks(head.tokens), [&](Index block, Index thread) {
      Tile<kQueryBlock, kDim>& values = branch.attend(block, thread).values;
      if (sparse != nullptr) {
        write_tile<kDim>(values, span_of(block, kQueryBlock, head.tokens), {sparse, Element::kFloat32, kDim});
      }
      mixer.mix(block, thread, values, out);
    });
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
