#pragma once

#include "kernels/cpu/simd/product.h"
#include "kernels/cpu/simd/row.h"
#include "kernels/cpu/team.h"

// An 8-bit linear layer: rounding rows to bytes, scaling their products, and without VNNI those products too.

namespace sla2::kernels::cpu {
namespace {

constexpr Element element_of(cuda::norms::Number number) {
  using enum cuda::norms::Number;
  return number == kFloat32 ? Element::kFloat32 : number == kBFloat16 ? Element::kBFloat16 : Element::kFloat16;
}

constexpr Index pieces_of(Index count, Index size) { return (count + size - 1) / size; }

inline void round_rows(Team& team, const cuda::norms::RoundRowsArguments& a) {
  using Codes = uint8_t __attribute__((vector_size(kLanes)));
  const Element element = element_of(a.number);
  const Index padded = pieces_of(a.width, kLanes) * kLanes;
  const auto scope = team.scope();
  auto* const rows = team.take<float>(team.size() * padded);
  team.for_each(a.rows, [&](Index row, Index thread) {
    float* const x = rows + thread * padded;
    read_row(static_cast<const char*>(a.x) + row * a.width * size_of(element), element, a.width, x);
    Floats most = splat(cuda::norms::kLeastMagnitude);
    for (Index c = 0; c < padded; c += kLanes) most = larger_magnitude(most, load(x + c));
    most = magnitude_of_lanes(most);
    a.scales[row] = most[0] * (1 / cuda::norms::kLargestCode);
    const Floats inverse = cuda::norms::kLargestCode / most;
    // The codes take the place of numbers that have been read.
    auto* const codes = reinterpret_cast<char*>(x);
    for (Index c = 0; c < padded; c += kLanes)
      store(codes + c, __builtin_convertvector(narrow(to_byte(load(x + c), inverse) & 0xFFU), Codes));
    std::memcpy(a.codes + row * a.width, codes, a.width);
  });
}

/// So many columns are scaled at a time.
constexpr Index kScaledColumns = 64;

/// What some rows' results have in common in those columns.
class ColumnScaling {
 public:
  ColumnScaling(const cuda::norms::ScaleSumsArguments& arguments, Index first)
      : a_(arguments), first_(first), count_(smaller(kScaledColumns, a_.width - first)) {
    read_row(a_.column_scales + first, Element::kFloat32, count_, scales_);
    read_row(a_.bias + first, Element::kFloat32, count_, bias_);
  }

  /// `sums` are the row's, from the first of the columns.
  void write(Index row, const int32_t* sums) const {
    alignas(64) float values[kScaledColumns];
    // Reading float32 copies the bits.
    read_row(sums, Element::kFloat32, count_, values);
    for (Index c = 0; c < count_; c += kLanes)
      store(values + c, to_floats(Ints(load(values + c))) * a_.row_scales[row] * load(scales_ + c) + load(bias_ + c));
    const Element element = element_of(a_.number);
    write_row(values, count_, static_cast<char*>(a_.out) + (row * a_.width + first_) * size_of(element), element);
  }

 private:
  const cuda::norms::ScaleSumsArguments& a_;
  Index first_;
  Index count_;
  alignas(64) float scales_[kScaledColumns];
  alignas(64) float bias_[kScaledColumns];
};

inline void scale_sums(Team& team, const cuda::norms::ScaleSumsArguments& a) {
  // Few enough for the processor to see each row as a stream, and fetch it ahead.
  constexpr Index kRows = 8;
  team.for_each(pieces_of(a.rows, kRows), [&](Index piece, Index /*thread*/) {
    for (Index first = 0; first < a.width; first += kScaledColumns) {
      const ColumnScaling scaling(a, first);
      for (Index row = piece * kRows; row < smaller(a.rows, (piece + 1) * kRows); ++row)
        scaling.write(row, a.sums + row * a.width + first);
    }
  });
}

#ifdef SLA2_BFLOAT16

constexpr auto kMultiplyBytes = nullptr;

#else

/// Bytes are widened to 16 bits. That takes as many instructions as ByteArithmetic, which would overflow on them.
struct HalvesArithmetic {
  using Sum = Ints;
  static constexpr Index kTileRows = kFloatTileRows;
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

constexpr Index kBandRows = 96;
/// The depth is cut into slabs of so many words, which have two channels each.
constexpr Index kSlabWords = 128;

/// A slab of a row, with zeros beyond the matrix.
inline void widen_slab(const int8_t* matrix, Index rows, Index depth, Index row, Index slab, uint32_t* words) {
  using Narrow = int8_t __attribute__((vector_size(2 * kLanes)));
  using Wide = int16_t __attribute__((vector_size(4 * kLanes)));
  constexpr Index kChannels = 2 * kSlabWords;
  int8_t codes[kChannels] = {};
  if (row < rows)
    std::memcpy(codes, matrix + row * depth + slab * kChannels, smaller(kChannels, depth - slab * kChannels));
  for (Index word = 0; word < kSlabWords; word += kLanes)
    store(words + word, __builtin_convertvector(load_as<Narrow>(codes + 2 * word), Wide));
}

inline void multiply_bytes(Team& team, const ByteProductArguments& a) {
  constexpr Index kLeftSlab = kBandRows * kSlabWords;
  constexpr Index kRightSlab = kSlabWords * kScaledColumns;
  const Index rows = a.scaling.rows;
  const Index slabs = pieces_of(a.depth, 2 * kSlabWords);
  const Index panels = pieces_of(a.scaling.width, kScaledColumns);
  const auto scope = team.scope();
  auto* const right = team.take<uint32_t>(panels * slabs * kRightSlab);
  auto* const bands = team.take<uint32_t>(team.size() * slabs * kLeftSlab);

  team.for_each(panels * slabs, [&](Index item, Index /*thread*/) {
    for (Index column = 0; column < kScaledColumns; ++column) {
      alignas(64) uint32_t words[kSlabWords];
      widen_slab(a.right, a.scaling.width, a.depth, item / slabs * kScaledColumns + column, item % slabs, words);
      // Each strip lies by itself, and so spreads over all sets of the cache.
      uint32_t* const strip = right + item * kRightSlab + column / kStrip * kStrip * kSlabWords;
      for (Index word = 0; word < kSlabWords; ++word) strip[word * kStrip + column % kStrip] = words[word];
    }
  });

  team.for_each(pieces_of(rows, kBandRows), [&](Index band, Index thread) {
    const Index top = band * kBandRows;
    uint32_t* const left = bands + thread * slabs * kLeftSlab;
    for (Index row = 0; row < kBandRows; ++row) {
      for (Index slab = 0; slab < slabs; ++slab)
        widen_slab(a.left, rows, a.depth, top + row, slab, left + slab * kLeftSlab + row * kSlabWords);
    }
    for (Index panel = 0; panel < panels; ++panel) {
      alignas(64) int32_t sums[kBandRows][kScaledColumns] = {};
      for (Index slab = 0; slab < slabs; ++slab) {
        for (Index first = 0; first < kScaledColumns; first += kStrip) {
          const auto add = [&](Index row, Index column, Ints x) {
            store(&sums[row][first + column], load_as<Ints>(&sums[row][first + column]) + x);
          };
          multiply<kBandRows, kSlabWords, kStrip, HalvesArithmetic>(
              Operand<uint32_t, kSlabWords, 1>{left + slab * kLeftSlab},
              Operand<uint32_t, kStrip, 1>{right + (panel * slabs + slab) * kRightSlab + first * kSlabWords}, add);
        }
      }
      const ColumnScaling scaling(a.scaling, panel * kScaledColumns);
      for (Index row = 0; row < smaller(kBandRows, rows - top); ++row) scaling.write(top + row, sums[row]);
    }
  });
}

constexpr auto kMultiplyBytes = multiply_bytes;

#endif

}  // namespace
}  // namespace sla2::kernels::cpu
