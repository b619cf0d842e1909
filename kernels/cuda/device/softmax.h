#pragma once

#include "kernels/cuda/device/strip.h"

// The forward pass of a softmax whose keys come a block at a time.

namespace sla2::kernels::cuda {

/// With what to multiply the sums so far, and a block's weighted values, as those are added.
struct SumFactors {
  PerRow decay, gain;
};

/// Of a strip of queries. A score's product with `scale` is in powers of two.
template <int kDim>
struct RunningSoftmax {
  Strip<kDim> sums{};
  PerRow top{{-kInfinity, -kInfinity}};
  PerRow total{};  ///< of this lane's columns, until finish()

  /// Turns a block's scores into weights, and leaves `sums` to the caller. Weight 1 is the block's highest score if
  /// kPerBlock, and else the highest so far, which makes the gain 1.
  template <bool kPerBlock, int kKeys>
  SLA2_DEVICE SumFactors weigh(Strip<kKeys>& x, PerRow scale) {
    const PerRow block_top = along_rows<kKeys, Maximum>([&](Cell cell) { return x[cell]; });
    const PerRow new_top = per_row([&](int half) { return fmaxf(top[half], block_top[half]); });
    const auto weight_of = [&](PerRow score) {
      return per_row([&](int half) { return power_of_two((score[half] - new_top[half]) * scale[half]); });
    };
    const PerRow decay = weight_of(top);
    const PerRow origin = kPerBlock ? block_top : new_top;
    const PerRow gain = kPerBlock ? weight_of(block_top) : PerRow{{1, 1}};
    PerRow block_total{};
    for_cells<kKeys>([&](Cell cell) {
      x[cell] = power_of_two((x[cell] - origin[cell]) * scale[cell]);
      block_total[cell] += x[cell];
    });
    total = per_row([&](int half) { return total[half] * decay[half] + block_total[half] * gain[half]; });
    top = new_top;
    return {decay, gain};
  }

  /// Turns the sums into means.
  SLA2_DEVICE void finish() {
    total = over_quad<Sum>(total);
    const PerRow inverse = per_row([&](int half) { return 1 / total[half]; });
    sums.multiply(inverse);
  }

  SLA2_DEVICE void store_values(Rows<float> out) const {
    store_strip<kDim>(out, [&](Cell cell) { return sums[cell]; });
  }

  /// Of the scores less `excess`.
  SLA2_DEVICE void store_log_sum_exp(Rows<float> out, PerRow scale, PerRow excess) const {
    const auto of_row = [&](int half) { return (top[half] - excess[half]) * (scale[half] * kLn2) + logf(total[half]); };
    store_per_row(out.first, per_row(of_row), out.count);
  }
};

}  // namespace sla2::kernels::cuda
