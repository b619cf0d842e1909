#pragma once

#include "kernels/cuda/norms/team.h"

// The gated sum of the residual stream and a branch, and the layer norm of that sum.

namespace sla2::kernels::cuda::norms {

SLA2_DEVICE void apply_gate(Channels& x, const Slice& vector, const float* gate) {
  if (gate == nullptr) return;
  const Channels factors = vector.load(gate);
  for_each([&](int c) { x[c] *= factors[c]; });
}

struct AddNorm : RowKernel<AddNormArguments, false> {
  static SLA2_DEVICE void run(const Arguments& a) {
    Team<kRows> team(a.shape);
    const Slice row = team.of_row(0);
    const Slice vector = team.of_vector();
    Channels x = row.load(a.x);
    if (a.branch != nullptr) {
      Channels branch = unpacked(a.shape.element, row.load(a.branch));
      apply_gate(branch, vector, a.gate);
      for_each([&](int c) { x[c] += branch[c]; });
      row.store(a.sum, x);
    }
    if (a.normed == nullptr) return;

    const Channels weight = vector.load(a.weight);
    const Channels bias = vector.load(a.bias);
    // The mean is taken off first, since a large one would swamp the variance.
    const float mean = team.mean(total(x));
    for_each([&](int c) { x[c] = row.has(c) ? x[c] - mean : 0; });
    const float scale = 1 / sqrtf(team.mean(dot(x, x)) + a.shape.eps);
    for_each([&](int c) { x[c] = x[c] * scale * weight[c] + bias[c]; });
    row.store(a.normed, a.shape.element, x);
    if (team.member() == 0 && row.has(0)) store_pair(a.moments + 2 * team.index(0), {mean, scale});
  }
};

template <bool kSums>
struct AddNormBackward : RowKernel<AddNormBackwardArguments, kSums> {
  static constexpr int kRows = RowKernel<AddNormBackwardArguments, kSums>::kRows;

  static SLA2_DEVICE void run(const AddNormBackwardArguments& a) {
    Team<kRows> team(a.shape);
    const Element element = a.shape.element;
    const Slice vector = team.of_vector();
    Channels d_gate{};
    Channels d_weight{};
    Channels d_bias{};
    SLA2_DO_NOT_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Slice row = team.of_row(r);
      Channels d_x = row.load(a.d_sum);
      const PackedChannels branch = kSums ? row.load(a.branch) : PackedChannels{};
      if (a.d_normed != nullptr) {
        Channels unit = row.load(a.sum);
        Channels d_unit = unpacked(element, row.load(a.d_normed));
        const Pair moments = row.has(0) ? load_pair(a.moments + 2 * team.index(r)) : Pair{};
        const Channels weight = vector.load(a.weight);
        for_each([&](int c) {
          unit[c] = (unit[c] - moments[0]) * moments[1];
          d_weight[c] += d_unit[c] * unit[c];
          d_bias[c] += d_unit[c];
          d_unit[c] *= weight[c];
        });
        const Pair along = team.means(Pair{total(d_unit), dot(d_unit, unit)});
        for_each([&](int c) { d_x[c] += (d_unit[c] - along[0] - unit[c] * along[1]) * moments[1]; });
      }
      row.store(a.d_x, d_x);
      const Channels added = unpacked(element, branch);
      for_each([&](int c) { d_gate[c] += d_x[c] * added[c]; });
      apply_gate(d_x, vector, a.gate);
      row.store(a.d_branch, element, d_x);
    }
    if constexpr (kSums) {
      const Slice partial = team.of_partial_sum();
      partial.store(a.d_gate, d_gate);
      partial.store(a.d_weight, d_weight);
      partial.store(a.d_bias, d_bias);
    }
  }
};

}  // namespace sla2::kernels::cuda::norms
