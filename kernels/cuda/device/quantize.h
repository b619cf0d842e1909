#pragma once

#include "kernels/cuda/device/tile.h"
#include "kernels/numerics.h"

// Q, K and V in 8 bits. K and V are quantized once, by a kernel of their own; a warp quantizes its queries as it
// starts.

namespace sla2::kernels::cuda {

/// Tokens in signed bytes, with a step for each.
template <int kDim>
struct QuantizedStrip {
  Operand<kDim / 32> codes;
  PerRow step;
};

/// 16-bit numbers often fall midway between two codes. A fused product would send some the other way than the emulator.
template <int kDim>
SLA2_DEVICE QuantizedStrip<kDim> quantize(const Strip<kDim>& x, PerRow magnitude) {
  const PerRow step =
      per_row([&](int half) { return larger_magnitude(magnitude[half], kLeastMagnitude) / kInt8Range; });
  const PerRow scale = per_row([&](int half) { return 1 / step[half]; });
  return {to_8_bits<kDim>([&](Cell cell) { return rounded_product(x[cell], scale[cell]); },
                          [](std::array<float, 4> four) { return to_int8(four); }),
          step};
}

/// A quantized key block, which has the same three parts in global and in shared memory. The keys' channels, and the
/// values' tokens, are in the order of to_8_bits.
template <int kDim>
struct QuantizedStage {
  using Keys = Tile<kKeyRows, kDim>;
  using Values = Tile<kDim, kKeyRows>;  ///< transposed, since bytes cannot be transposed as they are loaded
  static constexpr int kValuesStart = Keys::kBytes;
  static constexpr int kStepsStart = kValuesStart + Values::kBytes;
  static constexpr int kBytes = quantized_block_bytes(kDim);

  Shared start;

  SLA2_DEVICE Keys keys() const { return {start}; }
  SLA2_DEVICE Values values() const { return {start + kValuesStart}; }
  SLA2_DEVICE Shared key_steps() const { return start + kStepsStart; }

  template <int kThreads>
  SLA2_DEVICE void fetch(const uint8_t* block) const {
    keys().template fetch<kThreads>(Rows<const uint8_t>{block, kDim, kKeyRows});
    values().template fetch<kThreads>(Rows<const uint8_t>{block + kValuesStart, kKeyRows, kDim});
    fetch_floats<kKeyRows>(key_steps(), reinterpret_cast<const float*>(block + kStepsStart));
  }
};

template <int kDim>
struct Quantize : KernelOf<QuantizeArguments, kStripsOfKeys, Tile<kKeyRows, 2 * kDim>::kBytes, 3> {
  using Stage = QuantizedStage<kDim>;
  using Values = Tile<kKeyRows, 2 * kDim>;

  static SLA2_DEVICE void quantize_keys(const Problem& problem, Place place, uint8_t* out) {
    Strip<kDim> k = load_strip<kDim>(problem.shape.element, place.strip().in(problem.k, problem.shape));
    const auto mean = load_per_column<kDim>(item(problem.key_mean, place.head, kDim));
    for_cells<kDim>([&](Cell cell) { k[cell] -= mean[cell]; });
    // The step also covers the sum of channels c and c + dim / 2, as it has to on processors: all back ends round
    // alike.
    const auto [codes, step] = quantize(k, along_rows<kDim / 2, Magnitude>([&](Cell cell) {
                                          const float other = k[{cell.fragment + kDim / 16, cell.index}];
                                          return larger_magnitude(larger_magnitude(k[cell], other), k[cell] + other);
                                        }));
    SLA2_UNROLL
    for (int i = 0; i < kDim / 8; ++i) {
      uint8_t* key = item(out, warp() * kStripRows + row_of_half(i % 2), kDim);
      store_word(item(key, i / 2 * 4 + place_in_quad(), 4), codes[i / 4][i % 4]);
    }
    store_per_row(item(reinterpret_cast<float*>(out + Stage::kStepsStart), warp(), kStripRows), step);
  }

  static SLA2_DEVICE void quantize_values(const QuantizeArguments& a, Place place, uint8_t* out) {
    const float* scales = item(a.value_scales, place.head, kDim);
    SLA2_DO_NOT_UNROLL
    for (int group = 0; group < kDim / 16; ++group) {
      const auto columns = Values{0}.from_row(warp() * kStripRows).as_right_factors(group);
      unrolled<2>([&](int i) {
        const int channel = 16 * group + row_of_half(i);
        const float scale = load_number(scales + channel);
        const Pair low = unpack(a.problem.shape.element, columns[i][0]);
        const Pair high = unpack(a.problem.shape.element, columns[i][1]);
        const std::array four = {rounded_product(low[0], scale), rounded_product(low[1], scale),
                                 rounded_product(high[0], scale), rounded_product(high[1], scale)};
        store_word(item(item(out + Stage::kValuesStart, channel, kKeyRows), 4 * warp() + place_in_quad(), 4),
                   a.quantization == Quantization::kFp8 ? to_e4m3(four) : to_int8(four));
      });
    }
  }

  static SLA2_DEVICE void run(const QuantizeArguments& a) {
    const Place place = block_start(block_index(), a.problem.shape.key_blocks, kKeyRows);
    uint8_t* out = item(a.quantized, block_index(), Stage::kBytes);
    Values{0}.template fetch<Quantize::kThreads>(place.in(a.problem.v, a.problem.shape));
    quantize_keys(a.problem, place, out);
    wait_for_copies();
    barrier();
    quantize_values(a, place, out);
  }
};

}  // namespace sla2::kernels::cuda
