#pragma once

#include "kernels/cpu/simd/product.h"
#include "kernels/cpu/simd/tile.h"

// The formats of the factors in unquantized products. Sums are float32 in both. A format has:
//   Word, kPerWord            32 bits that hold so many factors
//   pack(x)                   the words of kPerWord vectors of floats that follow one another in a row
//   join(x), part(words, i)   between kPerWord vectors of floats and one of words, lane by lane
//   rounded(x)                x as a product will see it
//   kExpDegree                for exp2, to suit that rounding

namespace sla2::kernels::cpu {
namespace {

struct Float32 {
  using Arithmetic = FloatArithmetic;
  using Word = float;
  static constexpr Index kPerWord = 1;
  static constexpr int kExpDegree = 5;

  static Floats pack(const Floats (&x)[1]) { return x[0]; }
  static Floats join(const Floats (&x)[1]) { return x[0]; }
  static Floats part(Floats words, Index /*i*/) { return words; }
  static Floats rounded(Floats x) { return x; }
};

#ifdef SLA2_BFLOAT16

struct BFloat16 {
  using Arithmetic = BFloat16Arithmetic;
  using Word = uint32_t;
  static constexpr Index kPerWord = 2;
  static constexpr int kExpDegree = 4;

  static Bits pack(const Floats (&x)[2]) { return round_to_bfloat16(x[0], x[1]); }
  static Bits join(const Floats (&x)[2]) { return interleave_halves(pack(x)); }
  static Floats part(Bits words, Index i) { return Floats(i == 0 ? words << 16 : words & 0xFFFF0000U); }
  static Floats rounded(Floats x) { return from_bfloat16(to_bfloat16(x)); }
};

#endif

template <class Format, Index kDim>
[[gnu::always_inline]] inline Channels<kDim> rounded(const Channels<kDim>& x) {
  return Channels<kDim>::of([&](Index c) { return Format::rounded(x[c]); });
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

/// The same with its rows joined, as a right operand has them.
template <class Format, class Matrix>
auto joined_rows(const Matrix& x) {
  return [&x](Index word, Index column) __attribute__((always_inline)) {
    return join_each<Format>([&](Index i) { return load(&x(word * Format::kPerWord + i, column)); });
  };
}

/// Fills `words` with the tokens of `span`, and zeros below those, as a left operand.
template <class Format, Index kDim, class Word, Index kRows, Index kStride>
void read_left(const Source& source, Span span, Grid<Word, kRows, kStride>& words) {
  for (Index row = 0; row < kRows; ++row) {
    const Channels<kDim> x = read_in_span<kDim>(source, span, row);
    SLA2_UNROLL
    for (Index word = 0; word < kDim / Format::kPerWord; word += kLanes) {
      const auto own = Channels<Format::kPerWord * kLanes>::of([&](Index c) { return x[word * Format::kPerWord + c]; });
      store(&words(row, word), Format::pack(own.vectors));
    }
  }
}

/// The same as a right operand.
template <class Format, Index kDim, class Word, Index kRows, Index kStride>
void read_right(const Source& source, Span span, Grid<Word, kRows, kStride>& words) {
  for (Index word = 0; word < kRows; ++word) {
    const Channels<kDim> first = read_in_span<kDim>(source, span, word * Format::kPerWord);
    const Channels<kDim> last = Format::kPerWord == 1 ? first : read_in_span<kDim>(source, span, word * 2 + 1);
    SLA2_UNROLL
    for (Index c = 0; c < kDim; c += kLanes) {
      store(&words(word, c), join_each<Format>([&](Index i) { return i == 0 ? first[c] : last[c]; }));
    }
  }
}

/// A matrix of [kRows, kColumns] as either operand.
template <class Format, Index kRows, Index kColumns>
using LeftWords = Tile<kRows, kColumns / Format::kPerWord, typename Format::Word>;
template <class Format, Index kRows, Index kColumns>
using RightWords = Tile<kRows / Format::kPerWord, kColumns, typename Format::Word>;

/// Makes one operand at a time of a float32 tile of [kRows, kColumns]. Float32 needs no copy.
template <class Format, Index kRows, Index kColumns>
class Packer {
 public:
  auto left(const auto& x) {
    if constexpr (kIsFloat) {
      return operand(x);
    } else {
      fill<kRows, kColumnWords>(left_, joined_columns<Format>(x));
      return operand(left_);
    }
  }

  auto right(const auto& x) {
    if constexpr (kIsFloat) {
      return operand(x);
    } else {
      fill<kRowWords, kColumns>(right_, joined_rows<Format>(x));
      return operand(right_);
    }
  }

  auto transposed_left(const auto& x) {
    if constexpr (kIsFloat) {
      return transposed(x);
    } else {
      fill_transposed<kRowWords, kColumns>(transposed_left_, joined_rows<Format>(x));
      return operand(transposed_left_);
    }
  }

 private:
  using Word = typename Format::Word;
  static constexpr bool kIsFloat = Format::kPerWord == 1;
  static constexpr Index kRowWords = kRows / Format::kPerWord;
  static constexpr Index kColumnWords = kColumns / Format::kPerWord;

  union {
    Tile<kRows, kColumnWords, Word> left_;
    Tile<kRowWords, kColumns, Word> right_;
    Tile<kColumns, kRowWords, Word> transposed_left_;
  };
};

/// multiply(), with the depth counted in factors.
template <class Format, Index kRows, Index kDepth, Index kColumns, class... Arguments>
[[gnu::always_inline]] inline void multiply_in(const Arguments&... arguments) {
  multiply<kRows, kDepth / Format::kPerWord, kColumns, typename Format::Arithmetic>(arguments...);
}

}  // namespace
}  // namespace sla2::kernels::cpu
