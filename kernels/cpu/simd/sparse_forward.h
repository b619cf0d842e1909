#pragma once

#include "kernels/cpu/simd/scores.h"
#include "kernels/cpu/simd/values.h"
#include "kernels/cpu/team.h"

// Softmax attention over the kept blocks, in one pass with a running maximum, as FlashAttention does.

namespace sla2::kernels::cpu {
namespace {

/// The largest magnitude in each channel of V.
template <Index kDim>
Channels<kDim> value_magnitudes(Team& team, const Head& head) {
  const auto larger = [](const Channels<kDim>& magnitudes, const Channels<kDim>& x) {
    return Channels<kDim>::of([&](Index c) { return larger_magnitude(magnitudes[c], x[c]); });
  };
  const auto scope = team.scope();
  const Index blocks = key_blocks(head.keys);
  auto* of_block = team.take<Channels<kDim>>(blocks);
  team.for_each(blocks, [&](Index block, Index /*thread*/) {
    Channels<kDim> largest{};
    for_each_token<kDim>(head.v, span_of(block, kKeyBlock, head.keys),
                         [&](Index /*row*/, const Channels<kDim>& v) { largest = larger(largest, v); });
    of_block[block] = largest;
  });
  auto largest = Channels<kDim>::of([](Index /*channel*/) { return splat(kLeastMagnitude); });
  for (Index block = 0; block < blocks; ++block) largest = larger(largest, of_block[block]);
  return largest;
}

/// A query block's results. Rows past its last query hold anything.
template <Index kDim>
struct Attended {
  Tile<kQueryBlock, kDim> values;
  float log_sum_exp[kQueryBlock];
};

/// Attends for one query block at a time, so that its caller can go on while the result is in the cache.
template <Index kDim>
class SoftmaxBranch {
 public:
  /// The result is the thread's until its next call.
  virtual Attended<kDim>& attend(Index block, Index thread) const = 0;

 protected:
  ~SoftmaxBranch() = default;
};

/// `Scores` is from scores.h, and `Values` from values.h. Its memory comes from the team's current scope.
template <Index kDim, class Scores, class Values>
class SparseForward final : public SoftmaxBranch<kDim> {
 public:
  SparseForward(Team& team, const Head& head)
      : head_(head), blocks_(team.take<Block>(key_blocks(head.keys))), workers_(team.take<Worker>(team.size())) {
    if constexpr (Values::kValueRange > 0) {
      const Channels<kDim> magnitudes = value_magnitudes<kDim>(team, head);
      value_step_ = Channels<kDim>::of([&](Index c) { return magnitudes[c] / Values::kValueRange; });
    }
    const auto value_scale = Channels<kDim>::of([&](Index c) { return 1 / value_step_[c]; });
    team.for_each(key_blocks(head.keys), [&](Index block, Index thread) {
      Tile<kKeyBlock, kDim>& scratch = workers_[thread].key_rows;
      Scores::pack_keys(head, block, blocks_[block].keys);
      read_tile<kDim>(head.v, span_of(block, kKeyBlock, head.keys), scratch);
      fill_transposed<kWords, kDim>(blocks_[block].values, [&](Index word, Index c) __attribute__((always_inline)) {
        Floats v[kKeysPerWord];
        SLA2_UNROLL
        for (Index key = 0; key < kKeysPerWord; ++key) v[key] = load(&scratch(word * kKeysPerWord + key, c));
        return Values::value_word(v, value_scale[c]);
      });
    });
  }

  Attended<kDim>& attend(Index query_block, Index thread) const override {
    Worker& worker = workers_[thread];
    const Span span = span_of(query_block, kQueryBlock, head_.tokens);
    const int32_t* kept = head_.kept + query_block * head_.width;
    const Index count = head_.counts[query_block];
    Scores::pack_queries(head_, span, worker.result.values, worker.queries);
    std::memset(worker.strips, 0, sizeof worker.strips);
    for (Strip& strip : worker.strips) {
      for (Index i = 0; i < kTileVectors; ++i) strip.top[i] = strip.unit[i] = splat(-kInfinity);
    }
    for (Index i = 0; i < count; ++i) {
      const Block& block = blocks_[kept[i]];
      const Block& next = blocks_[kept[smaller(i + 1, count - 1)]];
      for (Index strip = 0; strip * kStrip < span.count; ++strip) {
        Scores::score(block.keys, worker.queries, strip * kStrip, worker.scores, ahead<kStrips>(next.keys, strip));
        finish_scores<kDim, kStrip>(head_, query_block, kept[i], worker.scores);
        worker.gather(block.values, strip, ahead<kStrips>(next.values, strip));
      }
    }
    worker.finish(span.count, value_step_);
    return worker.result;
  }

 private:
  using Word = typename Values::Word;
  static constexpr Index kKeysPerWord = Values::kKeysPerWord;
  static constexpr Index kWords = kKeyBlock / kKeysPerWord;
  static constexpr Index kStrips = kQueryBlock / kStrip;

  using PackedValues = Grid<Word, kDim, kWords>;

  struct Block {
    typename Scores::Keys keys;
    PackedValues values;
  };

  /// In powers of two. A block that is further below the highest score counts for nothing, and sums in its own unit
  /// could overflow.
  static constexpr float kWidestGap = 32;

  /// What a strip of queries has gathered so far. It is in the unit of the last block, whose products then need no
  /// scaling.
  struct Strip {
    Floats top[kTileVectors];
    Floats unit[kTileVectors];  ///< the score whose weight is 1
    Floats total[kTileVectors];
    Grid<float, kDim, kStrip> out;  ///< [channel, query]
  };

  struct Worker {
    /// Turns the scores into weights, and adds the values that they weigh to a strip.
    void gather(const PackedValues& values, Index index, auto fetch) {
      Strip& strip = strips[index];
      auto highest = Channels<kStrip>::at(&scores(0, 0));
      for (Index key = 1; key < kKeyBlock; ++key) {
        highest = Channels<kStrip>::of([&](Index query) { return max(highest[query], load(&scores(key, query))); });
      }
      Floats gain[kTileVectors];
      for (Index i = 0; i < kTileVectors; ++i) {
        const Floats step = load(queries.step + index * kStrip + i * kLanes);
        const Floats top = strip.top[i] = max(strip.top[i], highest.vectors[i]);
        const Floats unit = Values::kScalePerBlock ? max(top - kWidestGap / step, highest.vectors[i]) : top;
        gain[i] = exp2((strip.unit[i] - unit) * step);
        strip.unit[i] = unit;
        strip.total[i] = fma(strip.total[i], gain[i], weigh(i * kLanes, unit, step));
      }
      const auto add = [&](Index channel, Index query, auto sum) {
        store(&strip.out(channel, query), fma(load(&strip.out(channel, query)), gain[query / kLanes], to_floats(sum)));
      };
      multiply<kDim, kWords, kStrip, typename Values::Arithmetic>(operand(values), operand(weights), add, fetch);
    }

    /// Fills a vector's width of the weights, and returns their sum before rounding.
    Floats weigh(Index query, Floats unit_score, Floats step) {
      using Keys = Channels<kExpChains * kLanes>;
      Floats sum{};
      for (Index first = 0; first < kKeyBlock; first += Keys::kVectors) {
        const Keys p = exp2<Values::kExpDegree>(
            Keys::of([&](Index i) { return (load(&scores(first + i / kLanes, query)) - unit_score) * step; }));
        sum += p.sum_by_lane();
        SLA2_UNROLL
        for (Index key = 0; key < Keys::kVectors; key += kKeysPerWord) {
          Floats own[kKeysPerWord];
          SLA2_UNROLL
          for (Index i = 0; i < kKeysPerWord; ++i) own[i] = p.vectors[key + i];
          store(&weights((first + key) / kKeysPerWord, query), Values::weight_word(own));
        }
      }
      return sum;
    }

    void finish(Index count, const Channels<kDim>& value_step) {
      float steps[kDim];
      value_step.store_at(steps);
      for (Index first = 0; first < count; first += kStrip) {
        const Strip& strip = strips[first / kStrip];
        const auto gain =
            Channels<kStrip>::of([&](Index query) { return 1 / (strip.total[query / kLanes] * Values::kWeightRange); });
        auto rows = [&](Index row, Index c) -> float& { return result.values(first + row, c); };
        fill_transposed<kDim, kStrip>(rows, [&](Index c, Index query) __attribute__((always_inline)) {
          return load(&strip.out(c, query)) * gain[query] * steps[c];
        });
        for (Index row = 0; row < kStrip; ++row) {
          const float unit = strip.unit[row / kLanes][row % kLanes] - queries.origin[first + row];
          result.log_sum_exp[first + row] =
              unit * queries.step[first + row] * kLn2 + __builtin_logf(strip.total[row / kLanes][row % kLanes]);
        }
      }
    }

    Tile<kKeyBlock, kDim> key_rows;
    typename Scores::Queries queries;
    StripScores scores;
    Grid<Word, kWords, kStrip> weights;
    Strip strips[kStrips];
    Attended<kDim> result;
  };

  const Head& head_;
  Block* blocks_;
  Worker* workers_;
  Channels<kDim> value_step_ = Channels<kDim>::of([](Index /*channel*/) { return splat(1.0F); });
};

template <Index kDim, class Format>
using PlainBranch = SparseForward<kDim, PlainScores<kDim, Format>, PlainValues<Format>>;

/// Calls use(branch) with the SoftmaxBranch of that quantization.
template <Index kDim, class Format, class Use>
void with_sparse_branch(Team& team, const Head& head, Quantization quantization, const Use& use) {
  const auto scope = team.scope();
  switch (quantization) {
    case Quantization::kNone:
      return use(PlainBranch<kDim, Format>(team, head));
    case Quantization::kInt8:
      return use(SparseForward<kDim, Int8Scores<kDim>, Int8Values>(team, head));
    case Quantization::kFp8:
      return use(SparseForward<kDim, Int8Scores<kDim>, Fp8Values>(team, head));
  }
}

template <Index kDim, class Format>
void sparse_forward(Team& team, const Head& head, Quantization quantization, float* values, float* log_sum_exp) {
  with_sparse_branch<kDim, Format>(team, head, quantization, [&](const SoftmaxBranch<kDim>& branch) {
    team.for_each(query_blocks(head.tokens), [&](Index block, Index thread) {
      const Span span = span_of(block, kQueryBlock, head.tokens);
      const Attended<kDim>& result = branch.attend(block, thread);
      write_tile<kDim>(result.values, span, {values, Element::kFloat32, kDim});
      std::memcpy(log_sum_exp + span.first, result.log_sum_exp, span.count * sizeof(float));
    });
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
