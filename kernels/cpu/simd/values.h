#pragma once

#include "kernels/cpu/simd/formats.h"
#include "kernels/numerics.h"

// The three ways to compute P V. Each says how the weights and the values of kKeysPerWord keys become one word:
//   kValueRange, kWeightRange     the largest code of a channel of V, or 0 if V is not quantized; the code of weight 1
//   kScalePerBlock                whether weight 1 is the highest score of the key block, or the highest so far
//   kExpDegree                    for exp2, to suit the weights' rounding
//   value_word(v, scale)          for a vector of channels
//   weight_word(p)                for a vector of queries

namespace sla2::kernels::cpu {
namespace {

template <class Format>
struct PlainValues : Format {
  static constexpr Index kKeysPerWord = Format::kPerWord;
  static constexpr float kValueRange = 0;
  static constexpr float kWeightRange = 1;
  static constexpr bool kScalePerBlock = false;

  static auto value_word(const Floats (&v)[kKeysPerWord], Floats /*scale*/) { return Format::join(v); }
  static auto weight_word(const Floats (&p)[kKeysPerWord]) { return Format::join(p); }
};

/// Weights have 7 bits, so that a pair of products fits in 16.
struct Int8Values {
  using Arithmetic = ByteArithmetic;
  using Word = uint32_t;
  static constexpr Index kKeysPerWord = 4;
  static constexpr float kValueRange = kInt8Range;
  static constexpr float kWeightRange = kInt8Range;
  static constexpr bool kScalePerBlock = true;
  static constexpr int kExpDegree = 4;

  static Bits value_word(const Floats (&v)[4], Floats scale) {
    return join_bytes(to_byte(v[0], scale), to_byte(v[1], scale), to_byte(v[2], scale), to_byte(v[3], scale));
  }
  static Bits weight_word(const Floats (&p)[4]) {
    const auto code = [](Floats x, float bias = 0) {
      return Bits(fma(x, splat(kWeightRange), splat(kByteShifter + bias)));
    };
    // No code is negative, so the litter above each is the shifter's bits. The third's bias cancels that of the others.
    return (code(p[0]) + (code(p[1]) << 8)) + ((code(p[2], 0x74C0) << 16) + (code(p[3]) << 24));
  }
};

#ifdef SLA2_AVX512_VNNI

/// bfloat16 holds every E4M3 number, and two of them fit in a word.
struct Fp8Words {
  using Word = uint32_t;
  static constexpr Index kKeysPerWord = 2;
  static Bits join(const Floats (&x)[2]) { return (Bits(x[0]) >> 16) | Bits(x[1]); }
  static Floats add(Floats sum, Bits a, Bits b) { return add_bfloat16_products(sum, a, b); }
};

#else

struct Fp8Words {
  using Word = float;
  static constexpr Index kKeysPerWord = 1;
  static Floats join(const Floats (&x)[1]) { return x[0]; }
  static Floats add(Floats sum, Floats a, Floats b) { return add_products(sum, a, b); }
};

#endif

/// Rounds as FP8 tensor cores with float16 accumulators do.
struct Fp8Values : Fp8Words {
  struct Arithmetic : Fp8Words {
    using Sum = Floats;
    static constexpr Index kTileRows = kFloatTileRows;
    static constexpr Index kRoundEvery = kFp8KeysPerSum / kKeysPerWord;
    static Floats round(Floats sum) { return from_float16(to_float16(sum)); }
  };
  static constexpr float kValueRange = kFp8ValueRange;
  static constexpr float kWeightRange = kFp8WeightRange;
  static constexpr bool kScalePerBlock = false;
  static constexpr int kExpDegree = 5;

  static auto value_word(const Floats (&v)[kKeysPerWord], Floats scale) {
    Floats codes[kKeysPerWord];
    for (Index key = 0; key < kKeysPerWord; ++key) codes[key] = round_to_e4m3(v[key] * scale);
    return join(codes);
  }
  static auto weight_word(const Floats (&p)[kKeysPerWord]) { return value_word(p, splat(kWeightRange)); }
};

}  // namespace
}  // namespace sla2::kernels::cpu
