#pragma once

#include <numbers>

#include "kernels/cpu/simd/formats.h"
#include "kernels/numerics.h"

// The two ways to compute Q K^T. Scores are [key, query]. With the queries across the lanes, a softmax needs no sums
// across lanes.

namespace sla2::kernels::cpu {
namespace {

/// log2(e) / sqrt(dim).
template <Index kDim>
  requires(kDim == 64 || kDim == 128)
constexpr float kScoreScale = kLog2E / (kDim == 64 ? 8 : 8 * std::numbers::sqrt2_v<float>);

/// A query's (score - origin) * step is against the smoothed key, and in powers of two.
struct ScoreUnits {
  float step[kQueryBlock];
  float origin[kQueryBlock];
};

/// A key block's scores against a strip of queries.
using StripScores = Grid<float, kKeyBlock, kStrip>;

/// Adds the head's bias, if it has one, to PlainScores, and gives the keys that are padding no weight.
template <Index kDim, Index kColumns, class Scores>
void finish_scores(const Head& head, Index query_block, Index key_block, Scores& scores) {
  const Span span = span_of(key_block, kKeyBlock, head.keys);
  for (Index key = head.bias != nullptr ? 0 : span.count; key < kKeyBlock; ++key) {
    const bool is_padding = key >= span.count;
    const Floats bias = splat(
        is_padding ? -kInfinity : head.bias[query_block * head.keys + span.first + key] * (kLog2E / kScoreScale<kDim>));
    for (Index query = 0; query < kColumns; query += kLanes) {
      store(&scores(key, query), is_padding ? bias : load(&scores(key, query)) + bias);
    }
  }
}

template <Index kDim, class Format>
struct PlainScores {
  static constexpr Index kWords = kDim / Format::kPerWord;
  /// A key is exact in bfloat16 only as it came, and a softmax does not mind the offset.
  static constexpr bool kSmoothsKeys = Format::kPerWord == 1;

  using Keys = Grid<typename Format::Word, kKeyBlock, kWords + (kSmoothsKeys ? 16 : 0)>;

  struct Queries : ScoreUnits {
    Tile<kWords, kQueryBlock, typename Format::Word> words;
  };

  static void pack_keys(const Head& head, Index block, Keys& keys) {
    const Span span = span_of(block, kKeyBlock, head.keys);
    if constexpr (kSmoothsKeys) {
      for (Index row = 0; row < kKeyBlock; ++row) read_smoothed_key<kDim>(head, span, row).store_at(&keys(row, 0));
    } else {
      read_left<Format, kDim>(head.k, span, keys);
    }
  }

  static void pack_queries(const Head& head, Span span, Tile<kQueryBlock, kDim>& scratch, Queries& queries) {
    read_tile<kDim>(head.q, span, scratch);
    fill_transposed<kQueryBlock, kWords>(queries.words, joined_columns<Format>(scratch));
    for (Index row = 0; row < kQueryBlock; ++row) {
      queries.step[row] = kScoreScale<kDim>;
      queries.origin[row] =
          kSmoothsKeys ? 0 : (Channels<kDim>::at(&scratch(row, 0)) * Channels<kDim>::at(head.key_mean)).sum()[0];
    }
  }

  static void score(const Keys& keys, const Queries& queries, Index first, StripScores& scores, auto fetch) {
    multiply_in<Format, kKeyBlock, kDim, kStrip>(operand(keys), operand(queries.words).from(0, first), store_in(scores),
                                                 fetch);
  }
};

/// Q and K in 8 bits, with a scale per token.
///
/// The vector units multiply unsigned by signed bytes, so 128 is added to Q's codes and taken out of the sums again.
/// Without VNNI they add each pair of products in 16 bits. A word holds channels c, c + dim/2, c + dim/4 and
/// c + 3 dim/4, and a key's scale keeps the codes of c and c + dim/2 from summing to more than 128: 255 * 128 fits.
template <Index kDim>
struct Int8Scores {
  static constexpr Index kWords = kDim / 4;
  static constexpr float kQueryBias = ByteArithmetic::kRightIsUnsigned ? 128 : 0;

  struct Keys {
    Grid<uint32_t, kKeyBlock, kWords> codes;
    int32_t bias[kKeyBlock];  ///< what the queries' bias adds to a sum
    float step[kKeyBlock];
  };

  struct Queries : ScoreUnits {
    Tile<kWords, kQueryBlock, uint32_t> codes;
  };

  static void pack_keys(const Head& head, Index block, Keys& keys) {
    const Span span = span_of(block, kKeyBlock, head.keys);
    for (Index first = 0; first < kKeyBlock; first += kLanes) {
      Grid<float, kLanes, kDim> smoothed;
      Floats by_lane[kLanes];
      for (Index i = 0; i < kLanes; ++i) {
        const Channels<kDim> k = read_smoothed_key<kDim>(head, span, first + i);
        const auto pairs = Channels<kDim / 2>::of([&](Index c) { return k[c] + k[c + kDim / 2]; });
        by_lane[i] = larger_magnitude(largest(k), largest(pairs));
        k.store_at(&smoothed(i, 0));
      }
      const Floats steps = steps_for(by_lane);
      const Floats scales = 1 / steps;
      for (Index i = 0; i < kLanes; ++i) {
        encode(Channels<kDim>::at(&smoothed(i, 0)), scales[i], 0, &keys.codes(first + i, 0));
        if constexpr (kQueryBias == 0) continue;
        Ints bias{};
        for (Index word = 0; word < kWords; word += kLanes) {
          bias = add_byte_products(bias, splat(0x80808080U), load(&keys.codes(first + i, word)));
        }
        by_lane[i] = to_floats(bias);
      }
      store(keys.step + first, steps);
      store(keys.bias + first, __builtin_convertvector(sum_of_each(by_lane), Ints));
    }
  }

  static void pack_queries(const Head& head, Span span, Tile<kQueryBlock, kDim>& scratch, Queries& queries) {
    std::memset(queries.origin, 0, sizeof queries.origin);
    for (Index first = 0; first < kQueryBlock; first += kLanes) {
      Floats by_lane[kLanes];
      for (Index row = first; row < first + kLanes; ++row) {
        const Channels<kDim> q = read_in_span<kDim>(head.q, span, row);
        q.store_at(&scratch(row, 0));
        by_lane[row - first] = largest(q);
      }
      const Floats steps = steps_for(by_lane);
      const Floats scales = 1 / steps;
      for (Index row = first; row < first + kLanes; ++row) {
        encode(Channels<kDim>::at(&scratch(row, 0)), scales[row - first], kQueryBias, &scratch(row, 0));
      }
      store(queries.step + first, steps * kScoreScale<kDim>);
    }
    transpose<kQueryBlock, kWords>(scratch, queries.codes);
  }

  static void score(const Keys& keys, const Queries& queries, Index first, StripScores& scores, auto fetch) {
    const auto finish = [&](Index key, Index query, Ints sum) {
      if constexpr (kQueryBias != 0) sum -= keys.bias[key];
      store(&scores(key, query), to_floats(sum) * keys.step[key]);
    };
    multiply<kKeyBlock, kWords, kStrip, ByteArithmetic>(operand(keys.codes), operand(queries.codes).from(0, first),
                                                        finish, fetch);
  }

 private:
  template <Index kCount>
  [[gnu::always_inline]] static Floats largest(const Channels<kCount>& x) {
    Floats magnitudes{};
    SLA2_UNROLL
    for (const Floats& vector : x.vectors) magnitudes = larger_magnitude(magnitudes, vector);
    return magnitudes;
  }

  /// Lane i is for the token with magnitudes[i].
  static Floats steps_for(const Floats (&magnitudes)[kLanes]) {
    return larger_magnitude(splat(kLeastMagnitude), magnitude_of_each(magnitudes)) / kInt8Range;
  }

  /// Writes kWords words.
  template <class Word>
  [[gnu::always_inline]] static void encode(const Channels<kDim>& x, float scale, float bias, Word* words) {
    const auto code = [&](Index channel) { return to_byte(x[channel], splat(scale), bias); };
    SLA2_UNROLL
    for (Index c = 0; c < kWords; c += kLanes) {
      store(words + c, join_bytes(code(c), code(c + 2 * kWords), code(c + kWords), code(c + 3 * kWords)));
    }
  }
};

}  // namespace
}  // namespace sla2::kernels::cpu
