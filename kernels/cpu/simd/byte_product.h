#pragma once

#include "kernels/cpu/simd/bytes.h"
#include "kernels/cpu/simd/product.h"

// The product of an 8-bit linear layer on the vector units, with its scaling. Its arithmetic also has:
//   kPerWord, words_at(codes)   how many codes a word holds, and a vector of such words
//   kRightFlip                  the bits to flip in a word of the right operand

namespace sla2::kernels::cpu {
namespace {

#ifdef SLA2_AVX512_VNNI

/// The right operand has 128 added, to be unsigned. Sums may wrap around until that is taken out again.
struct LayerArithmetic : ByteArithmetic {
  static constexpr Index kTileRows = kByteTileRows;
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

/// A slab of a row of `depth` codes, with zeros beyond those. Null is a row of zeros.
inline void read_slab(const int8_t* row, Index depth, Index slab, uint32_t* words) {
  const auto read = [&](const int8_t* codes) __attribute__((always_inline)) {
    for (Index word = 0; word < kSlabWords; word += kLanes)
      store(words + word, LayerArithmetic::words_at(codes + word * LayerArithmetic::kPerWord));
  };
  const Index count = row != nullptr ? smaller(kSlabChannels, depth - slab * kSlabChannels) : 0;
  if (count == kSlabChannels) return read(row + slab * kSlabChannels);
  int8_t padded[kSlabChannels] = {};
  if (count > 0) std::memcpy(padded, row + slab * kSlabChannels, count);
  read(padded);
}

/// A layer's weight, packed for products with one band of rows at a time. Its memory comes from the team's current
/// scope.
class PackedWeight {
 public:
  PackedWeight(Team& team, const int8_t* codes, Index outputs, Index depth)
      : depth_(depth),
        slabs_(pieces_of(depth, kSlabChannels)),
        items_(pieces_of(outputs, kScaledColumns) * slabs_ * kPanelStrips),
        right_(team.take<RightSlab>(items_)),
        bands_(team.take<LeftSlab>(team.size() * slabs_)) {
    team.for_each(items_, [&](Index item, Index /*thread*/) {
      const Index first = item / kPanelStrips / slabs_ * kScaledColumns + item % kPanelStrips * kStrip;
      Grid<uint32_t, kStrip, kSlabWords> rows;
      for (Index row = first; row < first + kStrip; ++row)
        read_slab(row < outputs ? codes + row * depth : nullptr, depth, item / kPanelStrips % slabs_,
                  &rows(row - first, 0));
      fill_transposed<kStrip, kSlabWords>(
          right_[item], [&](Index row, Index word) { return load(&rows(row, word)) ^ LayerArithmetic::kRightFlip; });
    });
  }

  /// Writes the rows of `result` in the band that starts at `top`. codes_of(row) need last only until its next call.
  void multiply_band(const auto& codes_of, Index top, const cuda::norms::ScaleSumsArguments& result,
                     Index thread) const {
    LeftSlab* const left = bands_ + thread * slabs_;
    uint32_t starts[kBandRows];
    for (Index row = 0; row < kBandRows; ++row)
      starts[row] = pack_row(top + row < result.rows ? codes_of(top + row) : nullptr, row, left);
    multiply_packed(left, starts, top, result);
  }

 private:
  static constexpr Index kPanelStrips = kScaledColumns / kStrip;

  /// Returns what the row's sums must start from to cancel the flip.
  uint32_t pack_row(const int8_t* codes, Index row, LeftSlab* left) const {
    Ints flipped{};
    for (Index slab = 0; slab < slabs_; ++slab) {
      uint32_t* const words = &left[slab](row, 0);
      read_slab(codes, depth_, slab, words);
      if constexpr (LayerArithmetic::kRightFlip == 0) continue;
      for (Index word = 0; word < kSlabWords; word += kLanes)
        flipped = LayerArithmetic::add(flipped, load(words + word), splat(LayerArithmetic::kRightFlip));
    }
    uint32_t start = 0;
    for (Index lane = 0; lane < kLanes; ++lane) start -= flipped[lane];
    return start;
  }

  void multiply_packed(const LeftSlab* left, const uint32_t* starts, Index top,
                       const cuda::norms::ScaleSumsArguments& result) const {
    Index item = 0;
    for (Index panel = 0; panel < result.width; panel += kScaledColumns) {
      Grid<uint32_t, kBandRows, kScaledColumns> sums;
      fill<kBandRows, kScaledColumns>(sums, [&](Index row, Index /*column*/) { return splat(starts[row]); });
      for (Index slab = 0; slab < slabs_; ++slab) {
        for (Index first = 0; first < kScaledColumns; first += kStrip, ++item) {
          const auto add = [&](Index row, Index column, Ints x) {
            store(&sums(row, first + column), load(&sums(row, first + column)) + Bits(x));
          };
          multiply<kBandRows, kSlabWords, kStrip, LayerArithmetic>(operand(left[slab]), operand(right_[item]), add,
                                                                   ahead(right_[(item + 1) % items_]));
        }
      }
      const ColumnScaling scaling(result, panel);
      for (Index row = 0; row < smaller(kBandRows, result.rows - top); ++row) scaling.write(top + row, &sums(row, 0));
    }
  }

  Index depth_;
  Index slabs_;
  Index items_;
  RightSlab* right_;
  LeftSlab* bands_;
};

inline void multiply_bytes(Team& team, const ByteProductArguments& a) {
  const auto scope = team.scope();
  const PackedWeight weight(team, a.right, a.scaling.width, a.depth);
  team.for_each(pieces_of(a.scaling.rows, kBandRows), [&](Index band, Index thread) {
    weight.multiply_band([&](Index row) { return a.left + row * a.depth; }, band * kBandRows, a.scaling, thread);
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
