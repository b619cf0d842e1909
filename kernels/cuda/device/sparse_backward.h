#pragma once

#include "kernels/cuda/device/tile.h"

// The backward pass of the sparse branch, from the unquantized inputs. With S = Q K^T, P its softmax times the branch's
// share, and g the output's gradient:
//   dP = g V^T      dS = P (dP - r), where r is the softmax's mean of a row of dP, less any log-sum-exp's gradient
//   dQ = dS K / sqrt(dim)      dK = dS^T Q / sqrt(dim)      dV = P^T g
// One kernel owns the queries and one the keys, and each computes S and dP. So nothing is added atomically, and every
// sum has a fixed order.

namespace sla2::kernels::cuda {

/// The keys that QueryBackward has in registers at a time, and the queries that KeyBackward copies at a time.
inline constexpr int kPiece = 32;

/// The softmax terms of kPiece queries lie together, in this order. P = gain * 2^((S - top) * scale).
enum SoftmaxTerm { kTopTerm, kGainTerm, kRowTerm };

template <int kDim>
inline constexpr float kScoreScale = kLog2E * kInverseRootOfDim<kDim>;

/// Goes through the kept blocks twice: first for the softmax terms, and then for dQ.
template <int kDim, Element kElement>
struct QueryBackward : KernelOf<QueryBackwardArguments, kStripsOfQueries, 2 * KeyStage<kDim>::kBytes> {
  using Stage = KeyStage<kDim>;

  /// Calls use(S, dP, keys) for each piece of the kept keys.
  template <class Use>
  static SLA2_DEVICE void for_pieces(const Problem& problem, int head, const Operand<kDim / 16>& q,
                                     const Operand<kDim / 16>& grad, Use use) {
    const List kept = list_at(problem.kept, block_index());
    const auto fetch = [&](int i, Shared stage) {
      Stage{stage}.template fetch<QueryBackward::kThreads>(problem, head, kept[i]);
    };
    pipeline<Stage::kBytes>(kept.count, fetch, [&](int i, Shared stage) {
      const int present = problem.shape.tokens - kept[i] * kKeyRows;
      SLA2_DO_NOT_UNROLL
      for (int first = 0; first < kKeyRows && first < present; first += kPiece) {
        const auto keys = Stage{stage}.keys().from_row(first);
        Strip<kPiece> scores = dot_products<kElement, kPiece>(steps_of(q), keys);
        mask_padding(scores, present - first);
        use(scores, dot_products<kElement, kPiece>(steps_of(grad), Stage{stage}.values().from_row(first)), keys);
      }
    });
  }

  static SLA2_DEVICE void run(const QueryBackwardArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip();
    const auto q = load_operand<kDim>(place.in(a.problem.q, shape));
    const auto grad = load_operand<kDim>(place.in(a.grad, shape));
    PerRow top{{-kInfinity, -kInfinity}};
    const auto weight = [&](float score, int half) { return power_of_two((score - top[half]) * kScoreScale<kDim>); };

    PerRow total{};
    PerRow row_term{};
    for_pieces(a.problem, place.head, q, grad, [&](const Strip<kPiece>& scores, const Strip<kPiece>& d_p, auto) {
      const PerRow before = top;
      top = along_rows<kPiece, Maximum>([&](Cell cell) { return fmaxf(scores[cell], before[cell]); });
      unrolled<2>([&](int half) {
        const float decay = weight(before[half], half);
        total[half] *= decay;
        row_term[half] *= decay;
      });
      for_cells<kPiece>([&](Cell cell) {
        const float p = weight(scores[cell], cell.half());
        total[cell] += p;
        row_term[cell] += p * d_p[cell];
      });
    });
    total = over_quad<Sum>(total);
    row_term = over_quad<Sum>(row_term);
    row_term = per_row([&](int half) { return row_term[half] / total[half]; });
    if (a.d_log_sum_exp != nullptr) {
      const PerRow d_log_sum_exp = load_per_row(item(a.d_log_sum_exp, warp_in_grid(), kStripRows));
      row_term = per_row([&](int half) { return row_term[half] - d_log_sum_exp[half]; });
    }
    const PerRow shares = load_per_row(item(a.sparse_shares, warp_in_grid(), kStripRows));
    const PerRow gain = per_row([&](int half) { return shares[half] / total[half]; });

    constexpr int kStripsOfPiece = kPiece / kStripRows;
    float* terms = item(item(a.softmax_terms, warp_in_grid() / kStripsOfPiece, kSoftmaxTerms * kPiece),
                        warp() % kStripsOfPiece, kStripRows);
    store_per_row(item(terms, kTopTerm, kPiece), top);
    store_per_row(item(terms, kGainTerm, kPiece), gain);
    store_per_row(item(terms, kRowTerm, kPiece), row_term);

    // Other warps may still be reading the stage that is about to be filled.
    barrier();
    Strip<kDim> d_q{};
    FragmentD<float> row_sums{};
    for_pieces(a.problem, place.head, q, grad, [&](Strip<kPiece> x, const Strip<kPiece>& d_p, auto keys) {
      for_cells<kPiece>(
          [&](Cell cell) { x[cell] = weight(x[cell], cell.half()) * gain[cell] * (d_p[cell] - row_term[cell]); });
      const auto d_scores = to_16_bits(kElement, x);
      add_product<kElement>(d_q, d_scores, keys);
      const Word ones = pack(kElement, 1, 1);
      unrolled<kPiece / 16>([&](int step) { add_16_bit_product<kElement>(row_sums, d_scores[step], {ones, ones}); });
    });

    // The keys were not smoothed. A row of dS sums to zero only until it is rounded, so what is left of that sum, times
    // the mean key, has to come out again.
    const auto mean = load_per_column<kDim>(item(a.problem.key_mean, place.head, kDim));
    add_to_strip<kDim>(kElement, place.in(a.d_q, shape, kDim), [&](Cell cell) {
      return (d_q[cell] - row_sums[cell.index] * mean[cell]) * kInverseRootOfDim<kDim>;
    });
  }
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

/// Works on the transposes of S and dP, so that a warp's rows are its keys. Those stay in registers, and the values in
/// shared memory, behind the stages. Queries that are padding have a gradient of zero, and so add nothing.
template <int kDim, Element kElement>
struct KeyBackward : KernelOf<KeyBackwardArguments, kStripsOfKeys,
                              2 * QueryStage<kDim>::kBytes + Tile<kKeyRows, 2 * kDim>::kBytes, 2> {
  using Stage = QueryStage<kDim>;
  static constexpr int kPieces = kQueryRows / kPiece;

  static SLA2_DEVICE void run(const KeyBackwardArguments& a) {
    constexpr int kThreads = KeyBackward::kThreads;
    const Shape& shape = a.problem.shape;
    const int block = static_cast<int>(load_number(a.order + block_index()));
    const Place start = block_start(block, shape.key_blocks, kKeyRows);
    const List keepers = list_at(a.keepers, block);
    const Tile<kKeyRows, 2 * kDim> values{2 * Stage::kBytes};
    if (keepers.count > 0) values.template fetch<kThreads>(start.in(a.problem.v, shape));
    const auto k = load_operand<kDim>(start.strip().in(a.problem.k, shape));
    const auto v = [&](int step) { return values.from_row(warp() * kStripRows).as_left_factor(step); };

    const auto fetch = [&](int i, Shared at) {
      const Stage stage{at};
      const int piece = keepers[i / kPieces] * kPieces + i % kPieces;
      const Place place{start.head, piece * kPiece};
      stage.queries().template fetch<kThreads>(place.in(a.problem.q, shape));
      stage.grads().template fetch<kThreads>(place.in(a.grad, shape));
      const Index among_all = Index{start.head} * shape.query_blocks * kPieces + piece;
      fetch_floats<kSoftmaxTerms * kPiece>(stage.terms(), item(a.softmax_terms, among_all, kSoftmaxTerms * kPiece));
    };

    Strip<kDim> d_k{};
    Strip<kDim> d_v{};
    pipeline<Stage::kBytes>(keepers.count * kPieces, fetch, [&](int /*i*/, Shared at) {
      // 16 queries at a time: dK, dV and K leave no registers for more.
      SLA2_DO_NOT_UNROLL
      for (int first = 0; first < kPiece; first += 16) {
        const auto queries = Stage{at}.queries().from_row(first);
        const auto grads = Stage{at}.grads().from_row(first);
        const auto term = [&](SoftmaxTerm which) { return load_per_column<16>(Stage{at}.terms(which) + 4 * first); };
        Strip<16> x = dot_products<kElement, 16>(steps_of(k), queries);
        const Strip<16> d_p = dot_products<kElement, 16>(v, grads);
        const auto top = term(kTopTerm);
        const auto gain = term(kGainTerm);
        for_cells<16>(
            [&](Cell cell) { x[cell] = power_of_two((x[cell] - top[cell]) * kScoreScale<kDim>) * gain[cell]; });
        add_product<kElement>(d_v, to_16_bits(kElement, x), grads);
        const auto row_term = term(kRowTerm);
        for_cells<16>([&](Cell cell) { x[cell] *= d_p[cell] - row_term[cell]; });
        add_product<kElement>(d_k, to_16_bits(kElement, x), queries);
      }
    });

    add_to_strip<kDim>(kElement, start.strip().in(a.d_v, shape, kDim), [&](Cell cell) { return d_v[cell]; });
    const auto mean = load_per_column<kDim>(item(a.d_k_mean, start.head, kDim));
    add_to_strip<kDim>(kElement, start.strip().in(a.d_k, shape, kDim),
                       [&](Cell cell) { return d_k[cell] * kInverseRootOfDim<kDim> - mean[cell]; });
  }
};

}  // namespace sla2::kernels::cuda
