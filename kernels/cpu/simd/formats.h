#pragma once

#include "kernels/cpu/simd/product.h"
#include "kernels/cpu/simd/tile.h"

// The formats of the factors in unquantized products. Sums are float32 in both. A format has:
//   Word, kPerWord            32 bits that hold so many factors
//   pack(x)                   the words of kPerWord vectors of floats that follow one another in a row
//   unpack(words, i)          vector i of those again, from a row of words in memory
//   join(x), part(words, i)   between kPerWord vectors of floats and one of words, lane by lane
//   kExpDegree                for exp2, to suit that rounding

namespace sla2::kernels::cpu {
namespace {

struct Float32 {
  using Arithmetic = FloatArithmetic;
  using Word = float;
  static constexpr Index kPerWord = 1;
  static constexpr int kExpDegree = 5;

  static Floats pack(const Floats (&x)[1]) { return x[0]; }
  static Floats unpack(const Word* words, Index i) { return load(words + i * kLanes); }
  static Floats join(const Floats (&x)[1]) { return x[0]; }
  static Floats part(Floats words, Index /*i*/) { return words; }
};

#ifdef SLA2_BFLOAT16

struct BFloat16 {
  using Arithmetic = BFloat16Arithmetic;
  using Word = uint32_t;
  static constexpr Index kPerWord = 2;
  static constexpr int kExpDegree = 4;

  static Bits pack(const Floats (&x)[2]) { return round_to_bfloat16(x[0], x[1]); }
  static Floats unpack(const Word* words, Index i) { return from_bfloat16(load_as<Halves>(words + i * kLanes / 2)); }
  static Bits join(const Floats (&x)[2]) { return interleave_halves(pack(x)); }
  static Floats part(Bits words, Index i) { return Floats(i == 0 ? words << 16 : words & 0xFFFF0000U); }
};

#endif

/// Stores `x` as a row of a left operand.
template <class Format, Index kCount>
[[gnu::always_inline]] inline void store_packed(const Channels<kCount>& x, typename Format::Word* words) {
  SLA2_UNROLL
  for (Index word = 0; word < kCount / Format::kPerWord; word += kLanes) {
    const auto own = Channels<Format::kPerWord * kLanes>::of([&](Index c) { return x[word * Format::kPerWord + c]; });
    store(words + word, Format::pack(own.vectors));
  }
}

/// Such a row as a product sees it.
template <class Format, Index kCount>
[[gnu::always_inline]] inline Channels<kCount> unpacked(const typename Format::Word* words) {
  return Channels<kCount>::of([&](Index c) { return Format::unpack(words, c / kLanes); });
}

/// Joins the vectors that factor(i) gives.
template <class Format, class Factor>
[[gnu::always_inline]] inline auto join_each(const Factor& factor) {
  Floats x[Format::kPerWord];
  SLA2_UNROLL
  for (Index i = 0; i < Format::kPerWord; ++i) x[i] = factor(i);
  return Format::join(x);
}

/// The vectors of `x` with its columns joined into words, as a left operand has them.
template <class Format, class Matrix>
auto joined_columns(const Matrix& x) {
  return [&x](Index row, Index word) __attribute__((always_inline)) {
    return Format::pack(Channels<Format::kPerWord * kLanes>::at(&x(row, word * Format::kPerWord)).vectors);
  };
}

/// Stores the kPerWord rows from row(top) on as one row of a right operand.
template <class Format, class Row>
[[gnu::always_inline]] inline void store_joined(const Row& row, Index top, typename Format::Word* words) {
  const auto first = row(top);
  const auto last = Format::kPerWord == 1 ? first : row(top + 1);
  SLA2_UNROLL
  for (Index c = 0; c < first.kVectors * kLanes; c += kLanes) {
    store(words + c, join_each<Format>([&](Index i) { return i == 0 ? first[c] : last[c]; }));
  }
}

/// One of those rows as a product sees it.
template <class Format, Index kCount>
[[gnu::always_inline]] inline Channels<kCount> parted(const typename Format::Word* words, Index i) {
  return Channels<kCount>::of([&](Index c) { return Format::part(load(words + c), i); });
}

/// Fills a right operand with each row(i).
template <class Format, class Word, Index kRows, Index kStride, class Row>
void fill_right(Grid<Word, kRows, kStride>& words, const Row& row) {
  for (Index word = 0; word < kRows; ++word) store_joined<Format>(row, word * Format::kPerWord, &words(word, 0));
}

/// Fills `words` with the tokens of `span`, and zeros below those, as a left operand.
template <class Format, Index kDim, class Word, Index kRows, Index kStride>
void read_left(const Source& source, Span span, Grid<Word, kRows, kStride>& words) {
  for (Index row = 0; row < kRows; ++row) store_packed<Format>(read_in_span<kDim>(source, span, row), &words(row, 0));
}

/// The same as a right operand.
template <class Format, Index kDim, class Word, Index kRows, Index kStride>
void read_right(const Source& source, Span span, Grid<Word, kRows, kStride>& words) {
  fill_right<Format>(words,
                     [&](Index row) __attribute__((always_inline)) { return read_in_span<kDim>(source, span, row); });
}

/// A matrix of [kRows, kColumns] as either operand.
template <class Format, Index kRows, Index kColumns>
using LeftWords = Tile<kRows, kColumns / Format::kPerWord, typename Format::Word>;
template <class Format, Index kRows, Index kColumns>
using RightWords = Tile<kRows / Format::kPerWord, kColumns, typename Format::Word>;

/// Makes a left operand of the transpose of a right one, of [kRows, kColumns]. Only the matrix units need a copy.
template <class Format, Index kRows, Index kColumns>
class Transposer {
 public:
  auto operator()(const RightWords<Format, kRows, kColumns>& words) {
    if constexpr (VectorArithmetic<typename Format::Arithmetic>) {
      return transposed(words);
    } else {
      transpose<kRows / Format::kPerWord, kColumns>(words, copy_);
      return operand(copy_);
    }
  }

 private:
  LeftWords<Format, kColumns, kRows> copy_;
};

/// multiply(), with the depth counted in factors.
template <class Format, Index kRows, Index kDepth, Index kColumns, class... Arguments>
[[gnu::always_inline]] inline void multiply_in(const Arguments&... arguments) {
  multiply<kRows, kDepth / Format::kPerWord, kColumns, typename Format::Arithmetic>(arguments...);
}

}  // namespace
}  // namespace sla2::kernels::cpu
