#pragma once

#include "kernels/cuda/device/states.h"
#include "kernels/numerics.h"

// The linear branch of the queries and its mix with the sparse branch, forward and backward. With o = phi(q) H /
// (phi(q) Z), g the output's gradient, and s = (1 - alpha) / (phi(q) Z):
//   d phi(q) = s (H g - (g . o) Z)      dH = sum s phi(q)^T g      dZ = -sum s (g . o) phi(q)
//   d phi(k) = dh v + dz                dv = phi(k) dh
// where dh and dz sum dH and dZ over the query blocks that do not keep the key's block.

namespace sla2::kernels::cuda {

/// What each branch weighs, for a warp's queries.
struct Shares {
  PerRow sparse;
  PerRow linear;
  PerRow inverse_total;  ///< 1 / (phi(q) Z)

  /// The state must have arrived.
  template <int kDim>
  SLA2_DEVICE Shares(const Strip<kDim>& phi, float alpha_logit) {
    const auto z = State<kDim>::z();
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

template <int kDim>
struct Mix : KernelOf<MixArguments, kStripsOfQueries, State<kDim>::kBytes> {
  static SLA2_DEVICE void run(const MixArguments& a) {
    const Problem& problem = a.inputs.problem;
    const Shape& shape = problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip();
    State<kDim>::template fetch<Mix::kThreads>(a.inputs.states);
    const Strip<kDim> phi = rounded_to_tf32(load_features<kDim>(problem.q, shape, place, nullptr));
    wait_for_copies();
    barrier();

    const Shares shares(phi, load_number(a.inputs.alpha_logit + block_index()));
    const PerRow gain = shares.gain();
    const Strip<kDim> linear = State<kDim>::times_h(phi);
    const Strip<kDim> sparse = load_strip<kDim>(place.in(a.inputs.sparse, shape, kDim));
    store_strip<kDim>(shape.element, place.in(a.out, shape, kDim),
                      [&](Cell cell) { return sparse[cell] * shares.sparse[cell] + linear[cell] * gain[cell]; });
  }
};

template <int kDim>
struct QueryMixBackward : KernelOf<QueryMixArguments, kStripsOfQueries, State<kDim>::kBytes> {
  static SLA2_DEVICE void run(const QueryMixArguments& a) {
    const Problem& problem = a.inputs.problem;
    const Shape& shape = problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip();
    State<kDim>::template fetch<QueryMixBackward::kThreads>(a.inputs.states);
    const Strip<kDim> grad = load_strip<kDim>(shape.element, place.in(a.grad, shape));
    const Strip<kDim> sparse = load_strip<kDim>(place.in(a.inputs.sparse, shape, kDim));
    const PerRow dot_sparse = along_rows<kDim, Sum>([&](Cell cell) { return grad[cell] * sparse[cell]; });
    wait_for_copies();
    barrier();

    const Strip<kDim> h_g = State<kDim>::times_transposed_h(grad);
    const Strip<kDim> phi = load_features<kDim>(problem.q, shape, place, nullptr);
    const Shares shares(phi, load_number(a.inputs.alpha_logit + block_index()));
    const PerRow gain = shares.gain();
    const PerRow weighted = along_rows<kDim, Sum>([&](Cell cell) { return phi[cell] * h_g[cell]; });
    const PerRow dot_linear = per_row([&](int half) { return weighted[half] * shares.inverse_total[half]; });
    const auto z = State<kDim>::z();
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
struct KeyMixBackward : KernelOf<KeyMixArguments, 2 * kStripsOfKeys, State<kDim>::kBytes> {
  static SLA2_DEVICE void run(const KeyMixArguments& a) {
    const Problem& problem = a.problem;
    const Shape& shape = problem.shape;
    const Place place = block_start(block_index(), shape.key_blocks, kKeyRows).strip(warp() % kStripsOfKeys);
    State<kDim>::template fetch<KeyMixBackward::kThreads>(a.d_states);
    const Strip<kDim> phi = load_features<kDim>(problem.k, shape, place, problem.key_mean);
    wait_for_copies();
    barrier();

    if (warp() < kStripsOfKeys) {
      const Strip<kDim> d_v = State<kDim>::times_h(rounded_to_tf32(phi));
      store_strip<kDim>(shape.element, place.in(a.d_v, shape, kDim), [&](Cell cell) { return d_v[cell]; });
      return;
    }
    Strip<kDim> d_phi = State<kDim>::times_transposed_h(load_strip<kDim>(shape.element, place.in(problem.v, shape)));
    const auto d_z = State<kDim>::z();
    for_cells<kDim>([&](Cell cell) { d_phi[cell] += d_z[cell]; });
    const PerRow mean = along_rows<kDim, Sum>([&](Cell cell) { return phi[cell] * d_phi[cell]; });
    store_strip<kDim>(shape.element, place.in(a.d_k, shape, kDim),
                      [&](Cell cell) { return phi[cell] * (d_phi[cell] - mean[cell]); });
  }
};

}  // namespace sla2::kernels::cuda
