#pragma once

#include "kernels/cpu/lists.h"
#include "kernels/cpu/simd/partial.h"
#include "kernels/cpu/simd/scores.h"
#include "kernels/cpu/team.h"

// The backward pass of the sparse branch. With g the gradient of its output:
//   dP = g V^T      dS = P (dP - sum P dP)      dQ = dS K / sqrt(dim)      dK = dS^T Q / sqrt(dim)      dV = P^T g
// The gradient of the log-sum-exp, if that has one, adds to dP - sum P dP.
// A thread takes a query block and holds its whole row of P and dP. The softmax's denominator and sum P dP then come
// from unquantized scores, not from the forward pass, and yet each of the five products is computed once.

namespace sla2::kernels::cpu {
namespace {

template <Index kDim, class Format>
class SparseBackward {
 public:
  /// Adds to the gradients in `partial`.
  static void run(Team& team, const Head& head, const SparseGradients& grad, const Lists& keepers,
                  const Partial<kDim>& partial) {
    const auto scope = team.scope();
    auto* blocks = team.take<Block>(key_blocks(head.keys));
    auto* workers = team.take<SparseBackward>(team.size());
    team.for_each(key_blocks(head.keys),
                  [&](Index block, Index thread) { blocks[block].pack(head, block, workers[thread].key_rows_); });

    const Turns turns(team, keepers);
    auto* all_weights = team.take<Weights>(team.size() * head.width);
    team.for_each_in_order(query_blocks(head.tokens), [&](Index block, Index thread) {
      SparseBackward& worker = workers[thread];
      const Span span = span_of(block, kQueryBlock, head.tokens);
      const Row row{block, head.kept + block * head.width, head.counts[block], all_weights + thread * head.width};
      worker.read(head, grad, span, partial);
      worker.weigh(head, row, blocks);
      worker.propagate(row, blocks, partial, turns);
      worker.add_d_q(span, partial.d_q);
    });
  }

 private:
  using Strip = Channels<kStrip>;
  using Scores = PlainScores<kDim, Format>;
  using Word = typename Format::Word;
  static constexpr Index kPerWord = Format::kPerWord;
  static constexpr float kScale = kScoreScale<kDim>;

  struct Block {
    void pack(const Head& head, Index block, RightWords<Format, kKeyBlock, kDim>& scratch) {
      const Span span = span_of(block, kKeyBlock, head.keys);
      Scores::pack_keys(head, block, keys);
      if constexpr (!Scores::kSmoothsKeys) {
        fill_right<Format>(scratch, [&](Index row) __attribute__((always_inline)) {
          return read_smoothed_key<kDim>(head, span, row);
        });
        transpose<kKeyBlock / kPerWord, kDim>(scratch, by_channel);
      }
      read_left<Format, kDim>(head.v, span, values);
    }

    /// K^T for dQ. It must be smoothed, since a row of dS sums to zero only until it is rounded.
    auto transposed_keys() const {
      if constexpr (Scores::kSmoothsKeys) {
        return transposed(keys);
      } else {
        return operand(by_channel);
      }
    }

    const auto& transposed_keys_memory() const {
      if constexpr (Scores::kSmoothsKeys) {
        return keys;
      } else {
        return by_channel;
      }
    }

    struct Nothing {};
    typename Scores::Keys keys;
    Grid<Word, kKeyBlock, kDim / kPerWord> values;
    std::conditional_t<Scores::kSmoothsKeys, Nothing, Grid<Word, kDim, kKeyBlock / kPerWord>> by_channel;
  };

  /// A kept block's part of P and dP, as [key, query].
  struct Weights {
    Tile<kKeyBlock, kQueryBlock> p;  ///< relative to `top`
    Tile<kKeyBlock, kQueryBlock> d;
    float top[kQueryBlock];  ///< the highest score up to this block
  };

  /// P and dS as the products take them. dS is over sqrt(dim).
  struct Operands {
    Tile<kKeyBlock, kQueryBlock / kPerWord, Word>& p;
    Tile<kKeyBlock, kQueryBlock / kPerWord, Word>& d_s;
    Tile<kKeyBlock / kPerWord, kQueryBlock, Word>& d_s_by_key;
  };

  /// A query block's row of the routing.
  struct Row {
    Index query_block;
    const int32_t* kept;
    Index count;
    Weights* weights;
  };

  /// A query block's Q or g, as the right operand of both of its products.
  struct Factor {
    void pack(const Source& source, Span span, LeftWords<Format, kQueryBlock, kDim>& scratch) {
      read_right<Format, kDim>(source, span, by_query);
      read_left<Format, kDim>(source, span, scratch);
      transpose<kQueryBlock, kDim / kPerWord>(scratch, by_channel);
    }

    RightWords<Format, kQueryBlock, kDim> by_query;
    Tile<kDim / kPerWord, kQueryBlock, Word> by_channel;
  };

  void read(const Head& head, const SparseGradients& grad, Span span, const Partial<kDim>& partial) {
    queries_.pack(head.q, span, query_words_);
    grad_.pack(grad.values, span, query_words_);
    std::memset(&d_q_, 0, sizeof d_q_);
    for (Index query = 0; query < kQueryBlock; ++query) {
      const bool is_real = query < span.count;
      top_[query] = -kInfinity;
      total_[query] = weighed_d_[query] = 0;
      share_[query] = is_real ? partial.sparse_share[span.first + query] : 0;
      d_log_sum_exp_[query] = is_real && grad.log_sum_exp != nullptr ? grad.log_sum_exp[span.first + query] : 0;
    }
  }

  /// Fills row.weights, top_, total_ and mean_d_.
  void weigh(const Head& head, const Row& row, const Block* blocks) {
    for (Index i = 0; i < row.count; ++i) {
      const Index next = smaller(i + 1, row.count - 1);
      const Block& block = blocks[row.kept[i]];
      Weights& weights = row.weights[i];
      multiply_in<Format, kKeyBlock, kDim, kQueryBlock>(operand(block.keys), operand(queries_.by_channel),
                                                        store_in(weights.p), ahead(block.values), ahead(weights.d));
      multiply_in<Format, kKeyBlock, kDim, kQueryBlock>(operand(block.values), operand(grad_.by_channel),
                                                        store_in(weights.d), ahead(blocks[row.kept[next]].keys),
                                                        ahead(row.weights[next].p));
      finish_scores<kDim, kQueryBlock>(head, row.query_block, row.kept[i], weights.p);
      find_top(weights);
      for (Index first = 0; first < kQueryBlock; first += kStrip) exponentiate(first, weights);
    }
    for (Index query = 0; query < kQueryBlock; query += kLanes) {
      store(mean_d_ + query, load(weighed_d_ + query) / load(total_ + query));
    }
  }

  void find_top(Weights& weights) const {
    using Queries = Channels<kQueryBlock>;
    Queries top = Queries::at(top_);
    for (Index key = 0; key < kKeyBlock; ++key) {
      top = Queries::of([&](Index query) { return max(top[query], load(&weights.p(key, query))); });
    }
    top.store_at(weights.top);
  }

  void exponentiate(Index first, Weights& weights) {
    const Strip old_top = Strip::at(top_ + first);
    const Strip top = Strip::at(weights.top + first);
    const Strip old_gain = Strip::of([&](Index query) { return exp2((old_top[query] - top[query]) * kScale); });
    Strip total = Strip::at(total_ + first) * old_gain;
    Strip weighed_d = Strip::at(weighed_d_ + first) * old_gain;
    for (Index key = 0; key < kKeyBlock; ++key) {
      const Strip p = exp2<Format::kExpDegree>((Strip::at(&weights.p(key, first)) - top) * splat(kScale));
      p.store_at(&weights.p(key, first));
      total = total + p;
      weighed_d =
          Strip::of([&](Index query) { return fma(p[query], load(&weights.d(key, first + query)), weighed_d[query]); });
    }
    top.store_at(top_ + first);
    total.store_at(total_ + first);
    weighed_d.store_at(weighed_d_ + first);
  }

  /// In float32 they overwrite the weights, which spares the cache.
  Operands operands_for(Weights& weights) {
    if constexpr (kPerWord == 1) {
      return {weights.p, weights.d, weights.d};
    } else {
      return {p_, d_s_, d_s_by_key_};
    }
  }

  /// Makes the operands P and dS, now that the whole row is known. The branch's share of the output goes into them,
  /// which saves g a rounding. Reading the weights takes the time, so they are read in the order of their addresses.
  void normalise(const Weights& weights, const Operands& to) const {
    using Group = Channels<kPerWord * kLanes>;
    alignas(64) float p_gain[kQueryBlock];
    alignas(64) float d_gain[kQueryBlock];
    alignas(64) float d_offset[kQueryBlock];
    for (Index q = 0; q < kQueryBlock; q += kLanes) {
      const Floats gain = exp2((load(weights.top + q) - load(top_ + q)) * kScale) / load(total_ + q);
      store(p_gain + q, gain * load(share_ + q));
      store(d_gain + q, load(p_gain + q) * (kScale * kLn2));
      store(d_offset + q, gain * load(d_log_sum_exp_ + q) * (kScale * kLn2));
    }
    for (Index word = 0; word < kKeyBlock / kPerWord; ++word) {
      SLA2_UNROLL
      for (Index first = 0; first < kQueryBlock; first += kPerWord * kLanes) {
        Group d_s[kPerWord];
        SLA2_UNROLL
        for (Index i = 0; i < kPerWord; ++i) {
          const Index key = word * kPerWord + i;
          const Group p = Group::at(&weights.p(key, first));
          const Group d = Group::at(&weights.d(key, first)) - Group::at(mean_d_ + first);
          d_s[i] =
              p * Group::of([&](Index q) { return fma(d[q], load(d_gain + first + q), load(d_offset + first + q)); });
          store(&to.p(key, first / kPerWord), Format::pack((p * Group::at(p_gain + first)).vectors));
          store(&to.d_s(key, first / kPerWord), Format::pack(d_s[i].vectors));
        }
        if constexpr (kPerWord == 1) continue;
        SLA2_UNROLL
        for (Index q = 0; q < kPerWord * kLanes; q += kLanes) {
          store(&to.d_s_by_key(word, first + q), join_each<Format>([&](Index i) { return d_s[i][q]; }));
        }
      }
    }
  }

  /// Goes through the row backwards, since its end is what the cache still holds.
  void propagate(const Row& row, const Block* blocks, const Partial<kDim>& partial, const Turns& turns) {
    for (Index i = row.count - 1; i >= 0; --i) {
      const Index next = i > 0 ? i - 1 : 0;
      const Index kept = row.kept[i];
      const Operands made = operands_for(row.weights[i]);
      normalise(row.weights[i], made);
      multiply_in<Format, kDim, kKeyBlock, kQueryBlock>(blocks[kept].transposed_keys(), operand(made.d_s_by_key),
                                                        add_to(d_q_), ahead(partial.d_v[kept]));
      turns.wait(kept, row.query_block);
      multiply_in<Format, kKeyBlock, kQueryBlock, kDim>(operand(made.p), operand(grad_.by_query),
                                                        add_to(partial.d_v[kept]), ahead(partial.d_k[kept]),
                                                        ahead(row.weights[next].p));
      multiply_in<Format, kKeyBlock, kQueryBlock, kDim>(
          operand(made.d_s), operand(queries_.by_query), add_to(partial.d_k[kept]),
          ahead(blocks[row.kept[next]].transposed_keys_memory()), ahead(row.weights[next].d));
      turns.pass(kept);
    }
  }

  void add_d_q(Span span, const Destination& d_q) {
    transpose<kDim, kQueryBlock>(d_q_, query_rows_);
    for_each_token<kDim>(source_of(d_q), span, [&](Index row, const Channels<kDim>& earlier) {
      write_token(d_q, span.first + row, earlier + Channels<kDim>::at(&query_rows_(row, 0)));
    });
  }

  RightWords<Format, kKeyBlock, kDim> key_rows_;
  union {
    Tile<kQueryBlock, kDim> query_rows_;
    LeftWords<Format, kQueryBlock, kDim> query_words_;
  };
  Factor queries_;
  Factor grad_;
  Tile<kKeyBlock, kQueryBlock / kPerWord, Word> p_;
  Tile<kKeyBlock, kQueryBlock / kPerWord, Word> d_s_;
  Tile<kKeyBlock / kPerWord, kQueryBlock, Word> d_s_by_key_;
  Tile<kDim, kQueryBlock> d_q_;  ///< [channel, query]
  float top_[kQueryBlock];
  float total_[kQueryBlock];      ///< sum P, relative to top_
  float weighed_d_[kQueryBlock];  ///< sum P dP, likewise
  float mean_d_[kQueryBlock];     ///< weighed_d_ / total_
  float share_[kQueryBlock];
  float d_log_sum_exp_[kQueryBlock];
};

/// Runs the sparse branch's backward pass after start(keepers, partial) has filled `partial`, and writes the result.
template <Index kDim, class Format, class Start>
void backward_from(const Start& start, Team& team, const Head& head, const SparseGradients& grad,
                   const HeadGradients& out) {
  const auto scope = team.scope();
  const Lists keepers = keeper_lists(team, head);
  const Partial<kDim> partial(team, head, out.q);
  start(keepers, partial);
  SparseBackward<kDim, Format>::run(team, head, grad, keepers, partial);
  partial.write(team, head, out);
}

template <Index kDim, class Format>
void sparse_backward(Team& team, const Head& head, const SparseGradients& grad, const HeadGradients& out) {
  const auto from_nothing = [&](const Lists& keepers, const Partial<kDim>& partial) {
    partial.clear_keys(team, keepers.size);
    for (Index token = 0; token < head.tokens; ++token) partial.sparse_share[token] = 1;
  };
  backward_from<kDim, Format>(from_nothing, team, head, grad, out);
}

}  // namespace
}  // namespace sla2::kernels::cpu
