#pragma once

#include "kernels/cuda/device/unlisted_state.h"
#include "kernels/numerics.h"

// The linear branch of the queries and its mix with the sparse branch, forward and backward. With o = phi(q) H /
// (phi(q) Z), g the output's gradient, and s = (1 - alpha) / (phi(q) Z):
//   d phi(q) = s (H g - (g . o) Z)      dH = sum s phi(q)^T g      dZ = -sum s (g . o) phi(q)
//   d phi(k) = dh v + dz                dv = phi(k) dh
// where dh and dz sum dH and dZ over the query blocks that do not keep the key's block. The gradients of q and k
// depend on the values' differences alone, so the backward pass measures v and o from a centre, lest they be rounded
// away where the values are alike.

namespace sla2::kernels::cuda {

/// What each branch weighs, for a warp's queries.
struct Shares {
  PerRow sparse;
  PerRow linear;
  PerRow inverse_total;  ///< 1 / (phi(q) Z)

  template <int kDim>
  SLA2_DEVICE Shares(const Strip<kDim>& phi, const PerColumn<kDim>& z, const MixInputs& mix) {
    const float alpha_logit = load_number(mix.alpha_logit + block_index());
    const PerRow total = along_rows<kDim, Sum>([&](Cell cell) { return phi[cell] * z[cell]; });
    const float alpha = 1 / (1 + expf(-alpha_logit));
    const float beta = 1 / (1 + expf(alpha_logit));
    unrolled<2>([&](int half) {
      const bool absent = total[half] <= kLeastLinearWeight;
      sparse[half] = absent ? 1 : alpha;
      linear[half] = absent ? 0 : beta;
      inverse_total[half] = absent ? 0 : 1 / total[half];
    });
  }

  SLA2_DEVICE PerRow gain() const {
    return per_row([&](int half) { return linear[half] * inverse_total[half]; });
  }
};

/// Writes the output of the strip of queries at `place`. The thread block's State<kDim, 1> must be complete.
template <int kDim>
SLA2_DEVICE void store_mix(const Problem& problem, const MixInputs& mix, Place place, const Strip<kDim>& sparse,
                           uint16_t* out) {
  using Unkept = State<kDim, 1>;
  // So few at a time, since the sparse kernel has two strips of sums in registers.
  constexpr int kColumns = 32;
  const Shape& shape = problem.shape;
  const Strip<kDim> phi = load_features<kDim>(problem.q, shape, place, nullptr);
  const Shares shares(phi, Unkept::z(), mix);
  const PerRow gain = shares.gain();
  const auto left = Unkept::left_factor(phi);
  unrolled<kDim / kColumns>([&](int group) {
    const Strip<kColumns> linear = Unkept::template times_h<kColumns>(left, group);
    store_strip<kColumns>(shape.element, place.in(out, shape, kDim).from_column(group * kColumns), [&](Cell cell) {
      return sparse[in_group<kColumns>(group, cell)] * shares.sparse[cell] + linear[cell] * gain[cell];
    });
  });
}

/// For a sparse branch that is already in memory. SparseForward can end with the same.
template <int kDim>
struct Mix : KernelOf<MixArguments, kStripsOfQueries, State<kDim, 1>::kBytes> {
  static SLA2_DEVICE void run(const MixArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip();
    State<kDim, 1>::template sum<Mix::kWarps>(a.mix.states);
    store_mix(a.problem, a.mix, place, load_strip<kDim>(place.in(a.sparse, shape, kDim)), a.out);
  }
};

template <int kDim>
struct QueryMixBackward : KernelOf<QueryMixArguments, kStripsOfQueries, State<kDim, 2>::kBytes> {
  using Unkept = State<kDim, 2>;

  static SLA2_DEVICE void run(const QueryMixArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip();
    const Strip<kDim> grad = load_strip<kDim>(shape.element, place.in(a.grad, shape));
    const Strip<kDim> sparse = load_strip<kDim>(place.in(a.sparse, shape, kDim));
    const auto centre = load_per_column<kDim>(item(a.value_centre, place.head, kDim));
    const PerRow dot_sparse =
        along_rows<kDim, Sum>([&](Cell cell) { return grad[cell] * (sparse[cell] - centre[cell]); });
    Unkept::template sum<QueryMixBackward::kWarps>(a.mix.states);

    const Strip<kDim> h_g = Unkept::times_transposed_h(grad);
    const Strip<kDim> phi = load_features<kDim>(a.problem.q, shape, place, nullptr);
    const auto z = Unkept::z();
    const Shares shares(phi, z, a.mix);
    const PerRow gain = shares.gain();
    const PerRow weighted = along_rows<kDim, Sum>([&](Cell cell) { return phi[cell] * h_g[cell]; });
    const PerRow dot_linear = per_row([&](int half) { return weighted[half] * shares.inverse_total[half]; });
    // The softmax's Jacobian has a second term, in phi(q) . d phi(q). Here that is zero.
    store_strip<kDim>(shape.element, place.in(a.d_q, shape, kDim),
                      [&](Cell cell) { return phi[cell] * gain[cell] * (h_g[cell] - z[cell] * dot_linear[cell]); });

    store_per_row(item(a.sparse_shares, warp_in_grid(), kStripRows), shares.sparse);
    store_per_row(item(a.gains, warp_in_grid(), kStripRows), gain);
    store_per_row(item(a.z_factors, warp_in_grid(), kStripRows), {{-dot_linear[0], -dot_linear[1]}});
    const PerRow d_logit = per_row(
        [&](int half) { return shares.sparse[half] * shares.linear[half] * (dot_sparse[half] - dot_linear[half]); });
    const float of_strip = over_lanes<4, kLanes>(d_logit[0] + d_logit[1], Sum{});
    if (lane() == 0) store_number(a.d_alpha_logit + warp_in_grid(), of_strip);
  }
};

/// Half of the warps compute dV, and half dK.
template <int kDim>
struct KeyMixBackward : KernelOf<KeyMixArguments, 2 * kStripsOfKeys, State<kDim, 2>::kBytes> {
  using Unkeeping = State<kDim, 2>;

  static SLA2_DEVICE void store_column_sums(const Strip<kDim>& x, int rows, float* out) {
    unrolled<kDim / 8>([&](int fragment) {
      Pair sums{};
      unrolled<4>([&](int i) { sums[i % 2] += row_of_half(i / 2) < rows ? x[{fragment, i}] : 0; });
      unrolled<2>([&](int i) { sums[i] = over_lanes<4, kLanes>(sums[i], Sum{}); });
      if (quad() == 0) store_pair(out + Cell{fragment, 0}.column(), sums);
    });
  }

  static SLA2_DEVICE void run(const KeyMixArguments& a) {
    const Problem& problem = a.problem;
    const Shape& shape = problem.shape;
    const int strip = warp() % kStripsOfKeys;
    const Place place = block_start(block_index(), shape.key_blocks, kKeyRows).strip(strip);
    const Strip<kDim> phi = load_features<kDim>(problem.k, shape, place, problem.key_mean);
    Unkeeping::template sum<KeyMixBackward::kWarps>(a.d_states);

    if (warp() < kStripsOfKeys) {
      const Strip<kDim> d_v = Unkeeping::template times_h<kDim>(Unkeeping::left_factor(phi), 0);
      store_strip<kDim>(shape.element, place.in(a.d_v, shape, kDim), [&](Cell cell) { return d_v[cell]; });
      return;
    }
    Strip<kDim> x = Unkeeping::times_transposed_h(load_strip<kDim>(shape.element, place.in(problem.v, shape)));
    const auto d_z = Unkeeping::z();
    for_cells<kDim>([&](Cell cell) { x[cell] += d_z[cell]; });
    const PerRow mean = along_rows<kDim, Sum>([&](Cell cell) { return phi[cell] * x[cell]; });
    for_cells<kDim>([&](Cell cell) { x[cell] = phi[cell] * (x[cell] - mean[cell]); });
    store_strip<kDim>(shape.element, place.in(a.d_k, shape, kDim), [&](Cell cell) { return x[cell]; });
    store_column_sums(x, shape.tokens - place.token, item(a.d_k_sums, block_index() * kStripsOfKeys + strip, kDim));
  }
};

}  // namespace sla2::kernels::cuda
