#pragma once

#include "kernels/cuda/norms/team.h"

// The RMS norm over all heads, and the rotary embedding.

namespace sla2::kernels::cuda::norms {

/// Calls body(i, head, pair within that head) for each pair i of a member. It divides only for the first.
template <class Body>
SLA2_DEVICE void for_each_place(const HeadNormInputs& inputs, int member, const Body& body) {
  const int size = static_cast<int>(inputs.head_pairs);
  const int head_step = inputs.shape.team / size;
  const int pair_step = inputs.shape.team % size;
  int head = member / size;
  int pair = member % size;
  for_each<kMemberPairs>([&](int i) {
    body(i, head, pair);
    const bool wraps = pair + pair_step >= size;
    head += head_step + (wraps ? 1 : 0);
    pair += pair_step - (wraps ? size : 0);
  });
}

/// Turns `x` forwards if `direction` is 1, and back if it is -1.
SLA2_DEVICE void rotate(Channels& x, const HeadNormInputs& inputs, const Slice& row, int member, int token,
                        float direction) {
  if (inputs.turns == nullptr) return;
  for_each_place(inputs, member, [&](int i, int /*head*/, int pair) {
    const Pair turn = i < row.count ? load_pair(inputs.turns + 2 * (token * inputs.head_pairs + pair)) : Pair{};
    const float sine = turn[1] * direction;
    const Pair z = pair_of(x, i);
    set_pair(x, i, {z[0] * turn[0] - z[1] * sine, z[0] * sine + z[1] * turn[0]});
  });
}

struct HeadNorm : RowKernel<HeadNormArguments, false> {
  static SLA2_DEVICE void run(const Arguments& a) {
    const HeadNormInputs& in = a.inputs;
    Team<kRows> team(in.shape);
    const Slice row = team.of_row(0);
    Channels x = unpacked(in.shape.element, row.load(in.x));
    const Channels weight = team.of_weight().load(in.weight);
    const float scale = 1 / sqrtf(team.mean(dot(x, x)) + in.shape.eps);
    for_each([&](int c) { x[c] *= scale * weight[c]; });
    rotate(x, in, row, team.member(), team.token(0), 1);
    row.store(a.out, in.shape.element, x);
  }
};

template <bool kSums>
struct HeadNormBackward : RowKernel<HeadNormBackwardArguments, kSums> {
  static constexpr int kRows = RowKernel<HeadNormBackwardArguments, kSums>::kRows;

  static SLA2_DEVICE void run(const HeadNormBackwardArguments& a) {
    const HeadNormInputs& in = a.inputs;
    Team<kRows> team(in.shape);
    const Channels weight = team.of_weight().load(in.weight);
    Channels d_weight{};
    SLA2_DO_NOT_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Slice row = team.of_row(r);
      const PackedChannels packed = row.load(in.x);
      const Index start = team.sample() * a.sample_stride + team.token(r) * a.token_stride;
      PackedChannels d_out;
      for_each_place(in, team.member(), [&](int i, int head, int pair) {
        d_out[i] = i < row.count ? load_word(a.d_out + start + head * a.head_stride + Index{2} * pair) : 0;
      });
      const Channels x = unpacked(in.shape.element, packed);
      Channels d = unpacked(in.shape.element, d_out);
      rotate(d, in, row, team.member(), team.token(r), -1);

      Pair sums{dot(x, x), 0};
      for_each([&](int c) { sums[1] += d[c] * weight[c] * x[c]; });
      const Pair means = team.means(sums);
      // If eps were zero, a row that is not there would put a NaN into the partial sums.
      const float scale = row.has(0) ? 1 / sqrtf(means[0] + in.shape.eps) : 0;
      const float along = means[1] * scale * scale;
      for_each([&](int c) {
        d_weight[c] += d[c] * x[c] * scale;
        d[c] = (d[c] * weight[c] - x[c] * along) * scale;
      });
      row.store(a.d_x, in.shape.element, d);
    }
    if constexpr (kSums) team.of_partial_sum().store(a.d_weight, d_weight);
  }
};

}  // namespace sla2::kernels::cuda::norms
