#pragma once

#include "kernels/cpu/lists.h"
#include "kernels/cpu/simd/product.h"
#include "kernels/cpu/simd/tile.h"
#include "kernels/cpu/team.h"

// The linear branch's sums over blocks. Forward, a key block has the state h = phi(K)^T V and z = sum phi(K), and
// a query block needs the sum of those that it did not keep. Backward, the two kinds of block change places.

namespace sla2::kernels::cpu {
namespace {

template <Index kDim>
struct State {
  /// The part of a state that belongs to one channel of phi.
  struct alignas(64) Row {
    float h[kDim];
    float z;
    float mass;  ///< the sum of the positive weights that made this row: a measure of its size
  };

  static constexpr Index kRowStride = sizeof(Row) / sizeof(float);

  float& operator()(Index feature, Index channel) { return rows[feature].h[channel]; }
  const float& operator()(Index feature, Index channel) const { return rows[feature].h[channel]; }

  Channels<kDim> z() const {
    float gathered[kDim];
    for (Index feature = 0; feature < kDim; ++feature) gathered[feature] = rows[feature].z;
    return Channels<kDim>::at(gathered);
  }

  void set_sums(const Channels<kDim>& z, const Channels<kDim>& mass) {
    for (Index feature = 0; feature < kDim; ++feature) {
      rows[feature].z = z[feature][feature % kLanes];
      rows[feature].mass = mass[feature][feature % kLanes];
    }
  }

  Row rows[kDim];
};

/// A sum of State::Rows, in registers.
template <Index kDim>
struct RowSum {
  using Row = typename State<kDim>::Row;

  [[gnu::always_inline]] void add(const Row& row) {
    h = h + Channels<kDim>::at(row.h);
    z += row.z;
    mass += row.mass;
  }

  Channels<kDim> h{};
  float z = 0;
  float mass = 0;
};

/// Replaces the first lists.size states: number i becomes the sum of all `count` states that list i does not name.
///
/// It goes through one row of all states at a time, which fits in the cache where the states do not. A sum is the
/// total less the few that are named, unless those hold so much of the mass that rounding would swamp the rest.
template <Index kDim>
void sum_unlisted(Team& team, State<kDim>* states, Index count, const Lists& lists) {
  using Row = typename State<kDim>::Row;
  constexpr float kMostListedMass = 0.9F;
  constexpr Index kBlocksAhead = 4;
  const auto scope = team.scope();
  auto* all_rows = team.take<Row>(team.size() * count);
  auto* all_marks = team.take<Index>(team.size() * count);

  team.for_each(kDim, [&](Index feature, Index thread) {
    Row* rows = all_rows + thread * count;
    Index* listed_by = all_marks + thread * count;
    RowSum<kDim> total;
    for (Index block = 0; block < count; ++block) {
      const auto* later =
          reinterpret_cast<const char*>(&states[smaller(block + kBlocksAhead, count - 1)].rows[feature]);
      for (size_t line = 0; line < sizeof(Row); line += 64) __builtin_prefetch(later + line);
      const Row& row = states[block].rows[feature];
      Channels<kDim>::at(row.h).store_at(rows[block].h);
      rows[block].z = row.z;
      rows[block].mass = row.mass;
      total.add(row);
      listed_by[block] = -1;
    }

    for (Index i = 0; i < lists.size; ++i) {
      const Index first = lists.starts[i];
      const Index last = lists.starts[i + 1];
      Row& result = states[i].rows[feature];
      if (2 * (last - first) < count) {
        RowSum<kDim> listed;
        for (Index entry = first; entry < last; ++entry) listed.add(rows[lists.entries[entry]]);
        if (listed.mass <= kMostListedMass * total.mass) {
          (total.h - listed.h).store_at(result.h);
          result.z = total.z - listed.z;
          continue;
        }
      }
      for (Index entry = first; entry < last; ++entry) listed_by[lists.entries[entry]] = i;
      RowSum<kDim> rest;
      for (Index block = 0; block < count; ++block) {
        if (listed_by[block] != i) rest.add(rows[block]);
      }
      rest.h.store_at(result.h);
      result.z = rest.z;
    }
  });
}

/// phi of a block's smoothed keys, and their sum.
template <Index kDim>
Channels<kDim> read_key_features(const Head& head, Span span, Tile<kKeyBlock, kDim>& features) {
  Channels<kDim> sum{};
  read_tile<kDim>(head.k, span, features, [&](Index /*row*/, const Channels<kDim>& k) __attribute__((always_inline)) {
    const Channels<kDim> phi = softmax(k - Channels<kDim>::at(head.key_mean));
    sum = sum + phi;
    return phi;
  });
  return sum;
}

/// H and Z of each query block. The array has room for a state per key block.
template <Index kDim>
State<kDim>* unkept_states(Team& team, const Head& head) {
  const Index blocks = key_blocks(head.tokens);
  auto* states = team.take<State<kDim>>(blocks);
  const auto scope = team.scope();
  struct Scratch {
    Tile<kKeyBlock, kDim> features, values;
  };
  auto* scratches = team.take<Scratch>(team.size());
  team.for_each(blocks, [&](Index block, Index thread) {
    Scratch& scratch = scratches[thread];
    const Span span = span_of(block, kKeyBlock, head.tokens);
    const Channels<kDim> z = read_key_features<kDim>(head, span, scratch.features);
    read_tile<kDim>(head.v, span, scratch.values);
    multiply<kDim, kKeyBlock, kDim>(transposed(scratch.features), operand(scratch.values), store_in(states[block]),
                                    keys_ahead<kDim>(head.k, block + 1, head.tokens),
                                    keys_ahead<kDim>(head.v, block + 1, head.tokens));
    states[block].set_sums(z, z);
  });
  sum_unlisted(team, states, blocks, kept_lists(team, head));
  return states;
}

}  // namespace
}  // namespace sla2::kernels::cpu
