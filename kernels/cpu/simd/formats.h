#pragma once

#include "kernels/cpu/simd/product.h"
#include "kernels/cpu/simd/tile.h"

// The formats of the factors in unquantized products. Sums are float32 in both. A format has:
//   Word, kPerWord            32 bits that hold so many factors
//   join(x), part(words, i)   between kPerWord vectors of floats and one of words
//   rounded(x)                x as a product will see it
//   kExpDegree                for exp2, to suit that rounding

namespace sla2::kernels::cpu {
namespace {

struct Float32 {
  using Arithmetic = FloatArithmetic;
  using Word = float;
  static constexpr Index kPerWord = 1;
  static constexpr int kExpDegree = 5;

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

  static Bits join(const Floats (&x)[2]) { return (high_half(x[0]) >> 16) | (high_half(x[1]) & 0xFFFF0000U); }
  static Floats part(Bits words, Index i) { return Floats(i == 0 ? words << 16 : words & 0xFFFF0000U); }
  static Floats rounded(Floats x) { return part(high_half(x), 1); }

 private:
  /// Rounds to nearest, ties away from zero, and leaves litter in the low half. Adding to the bits could undo a NaN.
  static Bits high_half(Floats x) { return Bits(fma(Floats(Bits(x) & 0xFF800000U), splat(0x1p-8F), x)); }
};

#endif

template <class Format, Index kDim>
[[gnu::always_inline]] inline Channels<kDim> rounded(const Channels<kDim>& x) {
  return Channels<kDim>::of([&](Index c) { return Format::rounded(x[c]); });
}

/// Which of a row of factors is part `i` of a word. Those of a word are a vector apart, so that joining needs no
/// shuffle.
template <class Format>
constexpr Index factor_of(Index word, Index i) {
  return word / kLanes * kLanes * Format::kPerWord + word % kLanes + i * kLanes;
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
    return join_each<Format>([&](Index i) { return load(&x(row, word * Format::kPerWord + i * kLanes)); });
  };
}

/// The same with its rows joined, as a right operand has them.
template <class Format, class Matrix>
auto joined_rows(const Matrix& x) {
  return [&x](Index word, Index column) __attribute__((always_inline)) {
    return join_each<Format>([&](Index i) { return load(&x(factor_of<Format>(word, i), column)); });
  };
}

/// Makes one operand at a time of a float32 tile of [kRows, kColumns]. Float32 needs a copy only for the last.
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

  auto transposed_right(const auto& x) {
    fill_transposed<kRows, kColumnWords>(transposed_right_, joined_columns<Format>(x));
    return operand(transposed_right_);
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
    Tile<kColumnWords, kRows, Word> transposed_right_;
  };
};

/// multiply(), with the depth counted in factors.
template <class Format, Index kRows, Index kDepth, Index kColumns, class... Arguments>
[[gnu::always_inline]] inline void multiply_in(const Arguments&... arguments) {
  multiply<kRows, kDepth / Format::kPerWord, kColumns, typename Format::Arithmetic>(arguments...);
}

}  // namespace
}  // namespace sla2::kernels::cpu
