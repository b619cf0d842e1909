#pragma once

#include <cmath>
#include <limits>
#include <numbers>

#include "kernels/cuda/device/instructions.h"

// The number formats.

namespace sla2::kernels::cuda {

inline constexpr float kInfinity = std::numeric_limits<float>::infinity();
inline constexpr float kLog2E = std::numbers::log2e_v<float>;
inline constexpr float kLn2 = std::numbers::ln2_v<float>;

template <int kDim>
  requires(kDim == 64 || kDim == 128)
inline constexpr float kInverseRootOfDim = kDim == 64 ? 0.125F : 0.125F / std::numbers::sqrt2_v<float>;

/// Brings a dot product of a query and a key to a score in powers of two.
template <int kDim>
inline constexpr float kScoreScale = kLog2E * kInverseRootOfDim<kDim>;

inline constexpr Word kSignBit = 0x8000'0000;

/// Unlike fmaxf this keeps a NaN, whose bits are above those of any number.
SLA2_DEVICE float larger_magnitude(float a, float b) {
  const Word first = to_bits(a) & ~kSignBit;
  const Word second = to_bits(b) & ~kSignBit;
  return from_bits(first > second ? first : second);
}

SLA2_DEVICE Pair unpack(Element element, Word word) {
  if (element == Element::kFloat16) return unpack_float16(word);
  return {from_bits(word << 16U), from_bits(word & 0xFFFF'0000U)};
}

SLA2_DEVICE Word pack(Element element, float first, float second) {
  return element == Element::kFloat16 ? pack_float16(first, second) : pack_bfloat16(first, second);
}

/// Two pairs in bfloat16 whose sum is x, to 16 bits.
SLA2_DEVICE std::array<Word, 2> split_for_bfloat16(Pair x) {
  const Word upper = pack_bfloat16(x[0], x[1]);
  const Pair rounded = unpack(Element::kBFloat16, upper);
  return {upper, pack_bfloat16(x[0] - rounded[0], x[1] - rounded[1])};
}

/// 1.5 * 2^23. Adding a whole number below 2^22 to this float adds that number to its bits. Conversions between
/// integers and floats go this way, since the instructions for them are several times slower than an addition.
inline constexpr float kIntegerBias = 12'582'912.0F;

/// Four numbers from -127 to 127, rounded to bytes.
SLA2_DEVICE Word to_int8(std::array<float, 4> x) {
  const auto byte = [](float number) { return to_bits(number + kIntegerBias) & 0xFFU; };
  return byte(x[0]) | byte(x[1]) << 8U | byte(x[2]) << 16U | byte(x[3]) << 24U;
}

/// The E4M3 code of a number from -448 to 448, for GPUs that lack the instruction.
SLA2_DEVICE Word e4m3_code(float x) {
  constexpr Word kLeastExponent = 127 - 6;
  const Word exponent = to_bits(fmaxf(fabsf(x), from_bits(kLeastExponent << 23U))) >> 23U;
  // A sum with 2^20 times the leading bit is rounded to eighths of that bit, and has their count in its lowest bits.
  const Word eighths = to_bits(fabsf(x) + from_bits((exponent + 20) << 23U)) & 0x1FU;
  return (to_bits(x) & kSignBit) >> 24U | ((8 * (exponent - kLeastExponent) + eighths) & 0x7FU);
}

SLA2_DEVICE Word to_e4m3(std::array<float, 4> x) {
  if (has_fp8()) return pack_e4m3(x[0], x[1]) | pack_e4m3(x[2], x[3]) << 16U;
  return e4m3_code(x[0]) | e4m3_code(x[1]) << 8U | e4m3_code(x[2]) << 16U | e4m3_code(x[3]) << 24U;
}

/// mma_e4m3 on any GPU, with the same rounding.
SLA2_DEVICE void add_e4m3_product(std::array<Word, 2>& d, FragmentA a, FragmentB b) {
  if (has_fp8()) {
    mma_e4m3(d, a, b);
    return;
  }
  // A code's bits, put in the places of a float16's, give 1/256 of its value.
  const auto odd_bytes = [](Word w) { return (w & 0x8000'8000U) | (w & 0x7F00'7F00U) >> 1U; };
  const auto even_bytes = [&](Word w) { return odd_bytes(w << 8U); };
  FragmentD<float> product{};
  SLA2_UNROLL
  for (size_t i = 0; i < 2; ++i) {
    mma_float16(product, {even_bytes(a[2 * i]), even_bytes(a[2 * i + 1]), odd_bytes(a[2 * i]), odd_bytes(a[2 * i + 1])},
                {even_bytes(b[i]), odd_bytes(b[i])});
  }
  SLA2_UNROLL
  for (size_t i = 0; i < 2; ++i) {
    const Pair before = unpack_float16(d[i]);
    d[i] = pack_float16(before[0] + 65'536 * product[2 * i], before[1] + 65'536 * product[2 * i + 1]);
  }
}

template <Element kElement>
SLA2_DEVICE void add_16_bit_product(FragmentD<float>& d, FragmentA a, FragmentB b, Site site = Site::current()) {
  if constexpr (kElement == Element::kFloat16) {
    mma_float16(d, a, b, site);
  } else {
    mma_bfloat16(d, a, b, site);
  }
}

}  // namespace sla2::kernels::cuda
