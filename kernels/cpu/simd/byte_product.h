#pragma once

#include "kernels/cpu/simd/bytes.h"
#include "kernels/cpu/simd/product.h"

// The product of an 8-bit linear layer on the vector units, with its scaling. Its arithmetic also has:
//   kPerWord, words_at(codes)   how many codes a word holds, and a vector of such words
//   kRightFlip                  the bits to flip in a word of the right operand

namespace sla2::kernels::cpu {
namespace {

#ifdef SLA2_AMX

constexpr auto kMultiplyBytes = nullptr;

#else

#ifdef SLA2_AVX512_VNNI

/// The right operand has 128 added, to be unsigned. Sums may wrap around until that is taken out again.
struct LayerArithmetic : ByteArithmetic {
  static constexpr Index kPerWord = 4;
  static constexpr uint32_t kRightFlip = 0x80808080U;
  static Bits words_at(const int8_t* codes) { return load_as<Bits>(codes); }
};

#else

/// Bytes are widened to 16 bits. That takes as many instructions as ByteArithmetic, which would overflow on them.
struct LayerArithmetic {
  using Sum = Ints;
  static constexpr Index kTileRows = kFloatTileRows;
  static constexpr Index kPerWord = 2;
  static constexpr uint32_t kRightFlip = 0;

  static Bits words_at(const int8_t* codes) {
    using Narrow = int8_t __attribute__((vector_size(2 * kLanes)));
    using Wide = int16_t __attribute__((vector_size(4 * kLanes)));
    return Bits(__builtin_convertvector(load_as<Narrow>(codes), Wide));
  }

  static Sum add(Sum sum, Bits a, Bits b) {
#ifdef SLA2_EMULATED
    return sum + halves_products(a, b);
#else
    // Left to choose, GCC loads `b` anew for each row, and the loads then set the pace.
    Sum products;
    asm("vpmaddwd %3, %2, %1; vpaddd %1, %0, %0" : "+v"(sum), "=&v"(products) : "v"(a), "v"(b));
    return sum;
#endif
  }
};

#endif

constexpr Index kBandRows = 96;
/// The depth is cut into slabs of so many channels.
constexpr Index kSlabChannels = 256;
constexpr Index kSlabWords = kSlabChannels / LayerArithmetic::kPerWord;

using LeftSlab = Grid<uint32_t, kBandRows, kSlabWords>;
/// Each strip lies by itself, and so spreads over all sets of the cache.
using RightSlab = Grid<uint32_t, kSlabWords, kStrip>;

/// A matrix of codes.
struct Codes {
  /// A slab of a row, with zeros beyond the matrix.
  void read_slab(Index row, Index slab, uint32_t* words) const {
    const auto read = [&](const int8_t* codes) __attribute__((always_inline)) {
      for (Index word = 0; word < kSlabWords; word += kLanes)
        store(words + word, LayerArithmetic::words_at(codes + word * LayerArithmetic::kPerWord));
    };
    const Index count = row < rows ? smaller(kSlabChannels, depth - slab * kSlabChannels) : 0;
    if (count == kSlabChannels) return read(first + row * depth + slab * kSlabChannels);
    int8_t padded[kSlabChannels] = {};
    if (count > 0) std::memcpy(padded, first + row * depth + slab * kSlabChannels, count);
    read(padded);
  }

  const int8_t* first;
  Index rows, depth;
};

inline void pack_right(const Codes& right, Index first, Index slab, RightSlab& packed) {
  Grid<uint32_t, kStrip, kSlabWords> rows;
  for (Index row = 0; row < kStrip; ++row) right.read_slab(first + row, slab, &rows(row, 0));
  fill_transposed<kStrip, kSlabWords>(
      packed, [&](Index row, Index word) { return load(&rows(row, word)) ^ LayerArithmetic::kRightFlip; });
}

/// Packs all slabs of a row of a band, and returns what its sums must start from to cancel the flip.
inline uint32_t pack_left(const Codes& left, Index row, Index slabs, LeftSlab* band) {
  Ints flipped{};
  for (Index slab = 0; slab < slabs; ++slab) {
    uint32_t* const words = &band[slab](row % kBandRows, 0);
    left.read_slab(row, slab, words);
    if constexpr (LayerArithmetic::kRightFlip == 0) continue;
    for (Index word = 0; word < kSlabWords; word += kLanes)
      flipped = LayerArithmetic::add(flipped, load(words + word), splat(LayerArithmetic::kRightFlip));
  }
  uint32_t start = 0;
  for (Index lane = 0; lane < kLanes; ++lane) start -= flipped[lane];
  return start;
}

inline void multiply_bytes(Team& team, const ByteProductArguments& a) {
  constexpr Index kPanelStrips = kScaledColumns / kStrip;
  const Index rows = a.scaling.rows;
  const Index slabs = pieces_of(a.depth, kSlabChannels);
  const Index panels = pieces_of(a.scaling.width, kScaledColumns);
  const Index right_slabs = panels * slabs * kPanelStrips;
  const auto scope = team.scope();
  auto* const right = team.take<RightSlab>(right_slabs);
  auto* const bands = team.take<LeftSlab>(team.size() * slabs);

  team.for_each(right_slabs, [&](Index item, Index /*thread*/) {
    const Index first = item / kPanelStrips / slabs * kScaledColumns + item % kPanelStrips * kStrip;
    pack_right({a.right, a.scaling.width, a.depth}, first, item / kPanelStrips % slabs, right[item]);
  });

  team.for_each(pieces_of(rows, kBandRows), [&](Index band, Index thread) {
    const Index top = band * kBandRows;
    const Index count = smaller(kBandRows, rows - top);
    LeftSlab* const left = bands + thread * slabs;
    uint32_t starts[kBandRows];
    for (Index row = 0; row < kBandRows; ++row)
      starts[row] = pack_left({a.left, rows, a.depth}, top + row, slabs, left);
    Index item = 0;
    for (Index panel = 0; panel < panels; ++panel) {
      const ColumnScaling scaling(a.scaling, panel * kScaledColumns);
      Grid<uint32_t, kBandRows, kScaledColumns> sums;
      fill<kBandRows, kScaledColumns>(sums, [&](Index row, Index /*column*/) { return splat(starts[row]); });
      for (Index slab = 0; slab < slabs; ++slab) {
        for (Index first = 0; first < kScaledColumns; first += kStrip, ++item) {
          const auto add = [&](Index row, Index column, Ints x) {
            store(&sums(row, first + column), load(&sums(row, first + column)) + Bits(x));
          };
          multiply<kBandRows, kSlabWords, kStrip, LayerArithmetic>(operand(left[slab]), operand(right[item]), add,
                                                                   ahead(right[(item + 1) % right_slabs]));
        }
      }
      for (Index row = 0; row < count; ++row) scaling.write(top + row, &sums(row, 0));
    }
  });
}

constexpr auto kMultiplyBytes = multiply_bytes;

#endif

}  // namespace
}  // namespace sla2::kernels::cpu
