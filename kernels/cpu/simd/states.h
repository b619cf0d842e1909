#pragma once

#include "kernels/cpu/lists.h"
#include "kernels/cpu/simd/formats.h"
#include "kernels/cpu/team.h"

// The linear branch's sums over blocks. Forward, a key block has the state h = phi(K)^T V and z = sum phi(K), and
// a query block needs the sum of those that it did not keep. Backward, the two kinds of block change places.

namespace sla2::kernels::cpu {
namespace {

/// h is stored as a right operand: rounded to the format, with the features joined into words.
template <Index kDim, class Format>
struct State {
  using Word = typename Format::Word;
  static constexpr Index kPerWord = Format::kPerWord;
  static constexpr Index kRows = kDim / kPerWord;

  /// The part of a state that belongs to one word of phi's channels.
  struct alignas(64) Row {
    Word h[kDim];
    float z[kPerWord];
    float mass[kPerWord];  ///< the sum of the positive weights that made a feature: a measure of its size
  };

  static constexpr Index kRowStride = sizeof(Row) / sizeof(Word);

  Word& operator()(Index word, Index channel) { return rows[word].h[channel]; }
  const Word& operator()(Index word, Index channel) const { return rows[word].h[channel]; }

  /// Sets h to the product of [kDim, kDepth] and [kDepth, kDim].
  template <Index kDepth>
  void set_product(auto left, auto right, auto... fetches) {
    if constexpr (kPerWord == 1) {
      multiply_in<Format, kDim, kDepth, kDim>(left, right, store_in(*this), fetches...);
    } else {
      // Each even row waits for the next, in registers.
      Floats even_row[kTileVectors];
      const auto join = [&](size_t feature, size_t c, Floats x) __attribute__((always_inline)) {
        Floats& even = even_row[c / kLanes % kTileVectors];
        if (feature % 2 == 0) {
          even = x;
        } else {
          store(rows[feature / 2].h + c, Format::join({even, x}));
        }
      };
      multiply_in<Format, kDim, kDepth, kDim>(left, right, join, fetches...);
    }
  }

  /// The transpose of h, as a right operand.
  auto transposed_into(RightWords<Format, kDim, kDim>& words) const {
    fill_transposed<kDim, kRows>(words, [&](Index feature, Index word) __attribute__((always_inline)) {
      const Word* row = rows[feature / kPerWord].h + word * kPerWord;
      const auto part = [&](Index c) { return Format::part(load(row + c), feature % kPerWord); };
      return Format::pack(Channels<kPerWord * kLanes>::of(part).vectors);
    });
    return operand(words);
  }

  Channels<kDim> z() const {
    float gathered[kDim];
    for_each_feature([&](Index feature, Index word, Index i) { gathered[feature] = rows[word].z[i]; });
    return Channels<kDim>::at(gathered);
  }

  void set_sums(const Channels<kDim>& z, const Channels<kDim>& mass) {
    for_each_feature([&](Index feature, Index word, Index i) {
      rows[word].z[i] = z[feature][feature % kLanes];
      rows[word].mass[i] = mass[feature][feature % kLanes];
    });
  }

  Row rows[kRows];
  /// Without it, the same row of all states would fall in a few sets of the cache.
  char padding[kCacheLine];

 private:
  [[gnu::always_inline]] static void for_each_feature(const auto& visit) {
    for (Index word = 0; word < kRows; ++word) {
      SLA2_UNROLL
      for (Index i = 0; i < kPerWord; ++i) visit(word * kPerWord + i, word, i);
    }
  }
};

/// A float32 sum of State::Rows, in registers.
template <Index kDim, class Format>
struct RowSum {
  using Row = typename State<kDim, Format>::Row;
  static constexpr Index kPerWord = Format::kPerWord;

  [[gnu::always_inline]] RowSum() {
    each([&](Index i) __attribute__((always_inline)) { h[i] = Channels<kDim>::zeros(); });
  }

  [[gnu::always_inline]] void add(const Row& row) {
    each([&](Index i) __attribute__((always_inline)) {
      h[i] = h[i] + parted<Format, kDim>(row.h, i);
      z[i] += row.z[i];
      mass[i] += row.mass[i];
    });
  }

  [[gnu::always_inline]] bool holds_most_of(const RowSum& total) const {
    constexpr float kMost = 0.9F;
    bool holds = false;
    each([&](Index i) { holds = holds || mass[i] > kMost * total.mass[i]; });
    return holds;
  }

  /// Stores this sum less `other`.
  [[gnu::always_inline]] void store_less(const RowSum& other, Row& row) const {
    SLA2_UNROLL
    for (Index c = 0; c < kDim; c += kLanes) {
      store(row.h + c, join_each<Format>([&](Index i) { return h[i][c] - other.h[i][c]; }));
    }
    each([&](Index i) { row.z[i] = z[i] - other.z[i]; });
  }

  /// Not a loop, so that the indices are constants from the start.
  [[gnu::always_inline]] static void each(const auto& visit) {
    visit(0);
    if constexpr (kPerWord > 1) visit(1);
  }

  Channels<kDim> h[kPerWord];
  float z[kPerWord] = {};
  float mass[kPerWord] = {};
};

/// Replaces the first lists.size states: number i becomes the sum of all `count` states that list i does not name.
///
/// It goes through one row of all states at a time, which fits in the cache where the states do not. A sum is the
/// total less the few that are named, unless those hold so much of the mass that rounding would swamp the rest.
/// The total is of the states as they are stored, so the rounding of those that are named cancels.
template <Index kDim, class Format>
void sum_unlisted(Team& team, State<kDim, Format>* states, Index count, const Lists& lists) {
  using Row = typename State<kDim, Format>::Row;
  using Sum = RowSum<kDim, Format>;
  constexpr Index kBlocksAhead = 32;
  const auto scope = team.scope();
  auto* all_rows = team.take<Row>(team.size() * count);
  auto* all_marks = team.take<Index>(team.size() * count);

  team.for_each(State<kDim, Format>::kRows, [&](Index word, Index thread) {
    Row* rows = all_rows + thread * count;
    Index* listed_by = all_marks + thread * count;
    Sum total;
    for (Index block = 0; block < count; ++block) {
      const auto* later = reinterpret_cast<const char*>(&states[smaller(block + kBlocksAhead, count - 1)].rows[word]);
      for (size_t line = 0; line < sizeof(Row); line += kCacheLine) prefetch(later + line);
      const Row& row = states[block].rows[word];
      SLA2_UNROLL
      for (size_t done = 0; done < sizeof(Row); done += sizeof(Floats)) {
        store(reinterpret_cast<char*>(&rows[block]) + done,
              load_as<Floats>(reinterpret_cast<const char*>(&row) + done));
      }
      total.add(row);
      listed_by[block] = -1;
    }

    for (Index i = 0; i < lists.size; ++i) {
      const Index first = lists.starts[i];
      const Index last = lists.starts[i + 1];
      Row& result = states[i].rows[word];
      if (2 * (last - first) < count) {
        Sum listed;
        for (Index entry = first; entry < last; ++entry) listed.add(rows[lists.entries[entry]]);
        if (!listed.holds_most_of(total)) {
          total.store_less(listed, result);
          continue;
        }
      }
      for (Index entry = first; entry < last; ++entry) listed_by[lists.entries[entry]] = i;
      Sum rest;
      for (Index block = 0; block < count; ++block) {
        if (listed_by[block] != i) rest.add(rows[block]);
      }
      rest.store_less({}, result);
    }
  });
}

/// Makes phi of a block's smoothed keys a right operand, and returns its sum as the products see it.
template <Index kDim, class Format>
Channels<kDim> read_key_features(const Head& head, Span span, RightWords<Format, kKeyBlock, kDim>& features) {
  auto sum = Channels<kDim>::zeros();
  for (Index first = 0; first < kKeyBlock; first += kLanes) {
    const Softmaxes<kDim, Format::kExpDegree> phi(head.k, span, first, head.key_mean);
    for (Index row = 0; row < kLanes; row += Format::kPerWord) {
      auto* const words = &features((first + row) / Format::kPerWord, 0);
      store_joined<Format>(phi, row, words);
      SLA2_UNROLL
      for (Index i = 0; i < Format::kPerWord; ++i) sum = sum + parted<Format, kDim>(words, i);
    }
  }
  return sum;
}

/// H and Z of each query block. The array has room for a state per key block.
template <Index kDim, class Format>
State<kDim, Format>* unkept_states(Team& team, const Head& head) {
  const Index blocks = key_blocks(head.tokens);
  auto* states = team.take<State<kDim, Format>>(blocks);
  const auto scope = team.scope();
  struct Scratch {
    RightWords<Format, kKeyBlock, kDim> features, values;
    Transposer<Format, kKeyBlock, kDim> transposer;
  };
  auto* scratches = team.take<Scratch>(team.size());
  team.for_each(blocks, [&](Index block, Index thread) {
    auto& [features, values, transposer] = scratches[thread];
    const Span span = span_of(block, kKeyBlock, head.tokens);
    const Channels<kDim> z = read_key_features<kDim, Format>(head, span, features);
    read_right<Format, kDim>(head.v, span, values);
    states[block].template set_product<kKeyBlock>(
        transposer(features), operand(values), ahead(states[smaller(block + 1, blocks - 1)]),
        keys_ahead<kDim>(head.k, block + 1, head.tokens), keys_ahead<kDim>(head.v, block + 1, head.tokens));
    states[block].set_sums(z, z);
  });
  sum_unlisted(team, states, blocks, kept_lists(team, head));
  return states;
}

}  // namespace
}  // namespace sla2::kernels::cpu
