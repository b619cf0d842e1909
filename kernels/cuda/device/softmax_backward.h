#pragma once

#include "kernels/cuda/device/tile.h"

// The backward pass of softmax attention. With S = Q K^T, P its softmax times the branch's share, and g the output's
// gradient:
//   dP = g V^T      dS = P (dP - r), where r is the softmax's mean of a row of dP, less any log-sum-exp's gradient
//   dQ = dS K / sqrt(dim)      dK = dS^T Q / sqrt(dim)      dV = P^T g
// One kernel owns the queries and one the keys, and each computes S and dP. So nothing is added atomically, and every
// sum has a fixed order. Nothing is taken from the forward pass, which may have been quantized.

namespace sla2::kernels::cuda {

/// The keys that QueryGradient takes at a time. Its two sums and Q leave no registers for more.
inline constexpr int kKeysAtOnce = 16;

/// The queries that KeyGradients copies at a time.
inline constexpr int kPiece = 32;

/// The softmax terms of kPiece queries lie together, in this order. P = gain * 2^((S - top) * scale).
enum SoftmaxTerm { kTopTerm, kGainTerm, kRowTerm };

/// Of a warp's strip of queries, in one pass over the keys. r is not known until the last key, so dS takes the mean so
/// far, as in Welford's update of a covariance: when r moves, dS K is corrected by that much of P K. Subtracting r P K
/// only at the end would cancel, and leave the rounding of P dP. Moving r and the highest score takes longer than the
/// products, so they are settled only when new keys outweigh those that they were taken from.
///
/// With kHasOnes the keys have a further channel, of ones, by which the caller can take a common offset out of them.
template <int kDim, Element kElement, class Stage, bool kHasOnes = false>
class QueryGradient {
 public:
  using Grads = Tile<kQueryRows, 2 * kDim>;
  /// The outputs' gradients lie behind two stages, for want of registers.
  static constexpr int kSharedBytes = 2 * Stage::kBytes + Grads::kBytes;

  /// `start` is that of the query block. A score's product with `scale` is in powers of two.
  SLA2_DEVICE QueryGradient(const Source& q, const Upstream& upstream, const Shape& shape, Place start, float scale)
      : q_(load_operand<kDim>(start.strip().in(q, shape))), scale_(scale) {
    grads().template fetch<kStripsOfQueries * kLanes>(start.in(upstream.grad, shape));
  }

  /// Takes kKeysAtOnce keys of a stage. adjust(x) turns their dot products with the queries into scores.
  template <class Adjust>
  SLA2_DEVICE void add(Stage stage, int first, Adjust adjust) {
    const auto keys = stage.keys().from_row(first);
    Few scores = dot_products<kElement, kKeysAtOnce>(steps_of(q_), keys);
    adjust(scores);
    Few p = weights_of(scores);
    Few x = dot_products<kElement, kKeysAtOnce>(steps_of(grads().from_row(warp() * kStripRows)),
                                                stage.values().from_row(first));
    if (outweigh_the_settled(p)) p = settle(scores, x);
    for_cells<kKeysAtOnce>([&](Cell cell) {
      x[cell] = p[cell] * (x[cell] - row_term_[cell]);
      total_[cell] += p[cell];
      drift_[cell] += x[cell];
    });
    add_weighted_keys(to_16_bits(kElement, x), to_16_bits(kElement, p), keys);
  }

  /// Follows the last key, and leaves the softmax terms.
  SLA2_DEVICE void finish(const Upstream& upstream, PerRow shares) {
    const PerRow total = over_quad<Sum>(total_);
    const PerRow drift = over_quad<Sum>(drift_);
    PerRow d_log_sum_exp{};
    if (upstream.d_log_sum_exp != nullptr) {
      d_log_sum_exp = load_per_row(item(upstream.d_log_sum_exp, warp_in_grid(), kStripRows));
    }
    move_row_term(per_row([&](int half) { return drift[half] / total[half] - d_log_sum_exp[half]; }));
    const PerRow gain = per_row([&](int half) { return shares[half] / total[half]; });
    by_d_scores_.multiply(per_row([&](int half) { return gain[half] * kInverseRootOfDim<kDim>; }));

    constexpr int kStripsOfPiece = kPiece / kStripRows;
    float* terms = item(item(upstream.softmax_terms, warp_in_grid() / kStripsOfPiece, kSoftmaxTerms * kPiece),
                        warp() % kStripsOfPiece, kStripRows);
    store_per_row(item(terms, kTopTerm, kPiece), top_);
    store_per_row(item(terms, kGainTerm, kPiece), gain);
    store_per_row(item(terms, kRowTerm, kPiece), row_term_);
  }

  SLA2_DEVICE float d_q(Cell cell) const { return by_d_scores_.keys[cell]; }

  /// In the further channel.
  SLA2_DEVICE float d_q_of_ones(Cell cell) const { return by_d_scores_.ones[cell]; }

 private:
  using Few = Strip<kKeysAtOnce>;
  using Factors = Operand<kKeysAtOnce / 16>;

  /// The keys, summed with some factors as they are rounded.
  struct WeightedKeys {
    Strip<kDim> keys{};
    PerRow ones{};

    SLA2_DEVICE void multiply(PerRow factor) {
      keys.multiply(factor);
      ones = per_row([&](int half) { return ones[half] * factor[half]; });
    }

    SLA2_DEVICE void add_ones(const Factors& left) {
      const Word two_ones = pack(kElement, 1, 1);
      FragmentD<float> sums = {ones[0], 0, ones[1], 0};
      for (const FragmentA& step : left) add_16_bit_product<kElement>(sums, step, {two_ones, two_ones});
      ones = {{sums[0], sums[2]}};
    }
  };

  static SLA2_DEVICE Grads grads() { return {2 * Stage::kBytes}; }

  SLA2_DEVICE Few weights_of(Few x) const {
    for_cells<kKeysAtOnce>([&](Cell cell) { x[cell] = power_of_two((x[cell] - top_[cell]) * scale_); });
    return x;
  }

  /// In any row of the strip. The first keys always do.
  SLA2_DEVICE bool outweigh_the_settled(const Few& p) const {
    // Weights stay small enough for float16.
    constexpr float kMostAdded = 8;
    PerRow added{};
    for_cells<kKeysAtOnce>([&](Cell cell) { added[cell] += p[cell]; });
    const auto is_light = [&](int half) {
      return added[half] <= kMostAdded && total_[half] + added[half] <= unpack(Element::kBFloat16, limits_)[half];
    };
    return ballot(!is_light(0) || !is_light(1)) != 0;
  }

  /// Makes the highest score and r those of all keys so far and of these, and gives their weights.
  SLA2_DEVICE Few settle(const Few& scores, const Few& d_weights) {
    const PerRow before = top_;
    top_ = along_rows<kKeysAtOnce, Maximum>([&](Cell cell) { return fmaxf(scores[cell], before[cell]); });
    const PerRow decay = per_row([&](int half) { return power_of_two((before[half] - top_[half]) * scale_); });
    by_d_scores_.multiply(decay);
    by_weights_.multiply(decay);
    total_ = per_row([&](int half) { return total_[half] * decay[half]; });
    drift_ = per_row([&](int half) { return drift_[half] * decay[half]; });
    const Few p = weights_of(scores);
    PerRow total = total_;
    PerRow drift = drift_;
    for_cells<kKeysAtOnce>([&](Cell cell) {
      total[cell] += p[cell];
      drift[cell] += p[cell] * (d_weights[cell] - row_term_[cell]);
    });
    const PerRow own = total;
    total = over_quad<Sum>(total);
    // So the row's total at most doubles.
    limits_ = pack_bfloat16(own[0] + total[0] / 4, own[1] + total[1] / 4);
    drift = over_quad<Sum>(drift);
    move_row_term(per_row([&](int half) { return drift[half] / total[half]; }));
    return p;
  }

  SLA2_DEVICE void move_row_term(PerRow by) {
    unrolled<2>([&](int half) {
      const float to = row_term_[half] + by[half];
      // As it was rounded.
      by[half] = to - row_term_[half];
      row_term_[half] = to;
      drift_[half] -= by[half] * total_[half];
      by_d_scores_.ones[half] -= by[half] * by_weights_.ones[half];
    });
    for_cells<kDim>([&](Cell cell) { by_d_scores_.keys[cell] -= by[cell] * by_weights_.keys[cell]; });
  }

  /// The two sums share what is loaded of the keys.
  SLA2_DEVICE void add_weighted_keys(const Factors& d_scores, const Factors& weights, typename Stage::Tokens keys) {
    unrolled_apart<Stage::kPartCount>([&](int part) {
      for_right_factors<kDim, kKeysAtOnce / 16>(keys, part * kDim / 16, [&](int step, int fragment, FragmentB b) {
        add_16_bit_product<kElement>(by_d_scores_.keys.fragments[fragment], d_scores[step], b);
        add_16_bit_product<kElement>(by_weights_.keys.fragments[fragment], weights[step], b);
      });
    });
    if constexpr (kHasOnes) {
      by_d_scores_.add_ones(d_scores);
      by_weights_.add_ones(weights);
    }
  }

  Operand<kDim / 16> q_;
  float scale_;
  PerRow top_{{-kInfinity, -kInfinity}};
  PerRow row_term_{};
  PerRow total_{}, drift_{};  ///< the sums of P and of dS over this lane's columns
  Word limits_ = 0;           ///< on total_, until the next settling; in one word, as no second register is free
  WeightedKeys by_d_scores_, by_weights_;
};

/// kPiece queries, the gradients of their outputs, and their softmax terms.
template <int kDim>
struct QueryStage {
  using Tokens = Tile<kPiece, 2 * kDim>;
  static constexpr int kBytes = 2 * Tokens::kBytes + 4 * kSoftmaxTerms * kPiece;

  Shared start;

  SLA2_DEVICE Tokens queries() const { return {start}; }
  SLA2_DEVICE Tokens grads() const { return {start + Tokens::kBytes}; }
  SLA2_DEVICE Shared terms(SoftmaxTerm term = kTopTerm) const { return start + 2 * Tokens::kBytes + 4 * kPiece * term; }
};

/// Of a warp's strip of keys. It works on the transposes of S and dP, so that its rows are the keys. Queries that are
/// padding have a gradient of zero, and so add nothing.
template <int kDim, Element kElement>
struct KeyGradients {
  using Stage = QueryStage<kDim>;
  static constexpr int kPieces = kQueryRows / kPiece;

  Strip<kDim> d_k{};  ///< still to be divided by sqrt(dim)
  Strip<kDim> d_v{};

  /// Goes through `count` query blocks, with kStripsOfKeys warps. `keys` provides:
  ///   query_block(i)       the number of each
  ///   scores(i, queries)   S for 16 of its queries, and kScale, which brings that to powers of two
  ///   d_weights(grads)     dP for them
  template <class Keys>
  SLA2_DEVICE void add(const Source& q, const Upstream& upstream, const Shape& shape, int head, int count,
                       const Keys& keys) {
    constexpr int kThreads = kStripsOfKeys * kLanes;
    const auto fetch = [&](int i, Shared at) {
      const Stage stage{at};
      const int piece = keys.query_block(i / kPieces) * kPieces + i % kPieces;
      const Place place{head, piece * kPiece};
      stage.queries().template fetch<kThreads>(place.in(q, shape));
      stage.grads().template fetch<kThreads>(place.in(upstream.grad, shape));
      const Index among_all = Index{head} * shape.query_blocks * kPieces + piece;
      fetch_floats<kSoftmaxTerms * kPiece>(stage.terms(),
                                           item(upstream.softmax_terms, among_all, kSoftmaxTerms * kPiece));
    };
    pipeline<Stage::kBytes>(count * kPieces, fetch, [&](int i, Shared at) {
      // 16 queries at a time: dK, dV and K leave no registers for more.
      SLA2_DO_NOT_UNROLL
      for (int first = 0; first < kPiece; first += 16) {
        const auto queries = Stage{at}.queries().from_row(first);
        const auto grads = Stage{at}.grads().from_row(first);
        const auto term = [&](SoftmaxTerm which) { return load_per_column<16>(Stage{at}.terms(which) + 4 * first); };
        Strip<16> x = keys.scores(i / kPieces, queries);
        const Strip<16> d_p = keys.d_weights(grads);
        const auto top = term(kTopTerm);
        const auto gain = term(kGainTerm);
        for_cells<16>([&](Cell cell) { x[cell] = power_of_two((x[cell] - top[cell]) * Keys::kScale) * gain[cell]; });
        add_product<kElement>(d_v, to_16_bits(kElement, x), grads);
        const auto row_term = term(kRowTerm);
        for_cells<16>([&](Cell cell) { x[cell] *= d_p[cell] - row_term[cell]; });
        add_product<kElement>(d_k, to_16_bits(kElement, x), queries);
      }
    });
  }
};

}  // namespace sla2::kernels::cuda
