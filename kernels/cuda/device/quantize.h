#pragma once

#include "kernels/cuda/device/tile.h"
#include "kernels/numerics.h"

// Q, K and V in 8 bits. K and V are quantized once, beforehand; a warp quantizes its queries as it starts.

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

/// A matrix of codes. Unlike a Tile it lies in the order in which it is read, each step of 16 rows as the four matrices
/// of load_matrices. One address then serves all its loads, and the sparse kernel has no registers to spare for more.
template <int kRows, int kRowBytes>
struct CodeTile {
  static constexpr int kBytes = kRows * kRowBytes;
  static constexpr int kChunks = kRowBytes / kChunkBytes;

  Shared start;

  /// Where this lane's word of a matrix lies.
  static SLA2_DEVICE int offset(int strip, int step, int matrix) {
    return strip * kStripRows * kRowBytes + 4 * ((4 * step + matrix) * kLanes + lane());
  }

  /// The matrix that holds half of the rows and half of the bytes, in a tile that is read by rows_as_columns.
  static SLA2_DEVICE int matrix_of(int half_of_rows, int half_of_bytes) { return 2 * half_of_rows + half_of_bytes; }

  /// The rows from a multiple of 16 on.
  SLA2_DEVICE CodeTile from_row(int row) const { return {start + row * kRowBytes}; }

  /// Writes the first 16 rows, for as_left_factor.
  SLA2_DEVICE void store(const Operand<kRowBytes / 32>& x) const {
    unrolled<kRowBytes / 8>([&](int i) { store_shared(start + offset(0, i / 4, i % 4), from_bits(x[i / 4][i % 4])); });
  }

  SLA2_DEVICE FragmentA as_left_factor(int step) const { return load_matrices(row_to_name(step)); }

  SLA2_DEVICE std::array<FragmentB, 2> rows_as_columns(int step) const {
    const auto x = load_matrices(row_to_name(step));
    return {{{x[0], x[1]}, {x[2], x[3]}}};
  }

  SLA2_DEVICE Shared row_to_name(int step) const { return start + kChunkBytes * (step * kLanes + lane()); }
};

/// A quantized key block, which has the same bytes in global and in shared memory. The keys' channels, and the values'
/// tokens, are in the order of to_8_bits.
template <int kDim>
struct QuantizedStage {
  using Keys = CodeTile<kKeyRows, kDim>;
  using Values = CodeTile<kDim, kKeyRows>;  ///< transposed, since bytes cannot be transposed as they are loaded
  static constexpr int kValuesStart = Keys::kBytes;
  static constexpr int kStepsStart = kValuesStart + Values::kBytes;
  static constexpr int kBytes = quantized_block_bytes(kDim);

  Shared start;

  SLA2_DEVICE Keys keys() const { return {start}; }
  SLA2_DEVICE Values values() const { return {start + kValuesStart}; }
  SLA2_DEVICE Shared key_steps() const { return start + kStepsStart; }

  template <int kThreads>
  SLA2_DEVICE void fetch(const uint8_t* block) const {
    static_assert(kStepsStart % (kThreads * kChunkBytes) == 0);
    const int own = kChunkBytes * thread_index();
    unrolled<kStepsStart / (kThreads * kChunkBytes)>([&](int i) {
      copy_async(start + own + i * kThreads * kChunkBytes, item(block + own, i, Index{kThreads} * kChunkBytes), true);
    });
    fetch_floats<kKeyRows>(key_steps(), reinterpret_cast<const float*>(block + kStepsStart));
  }
};

/// Quantizes `k`, which is strip `strip` of a key block, into that block's bytes.
template <int kDim>
SLA2_DEVICE void quantize_keys(Strip<kDim> k, const float* key_mean, int head, int strip, uint8_t* out) {
  const auto mean = load_per_column<kDim>(item(key_mean, head, kDim));
  for_cells<kDim>([&](Cell cell) { k[cell] -= mean[cell]; });
  // The step also covers the sum of channels c and c + dim / 2, as it has to on processors: all back ends round alike.
  const auto [codes, step] = quantize(k, along_rows<kDim / 2, Magnitude>([&](Cell cell) {
                                        const float other = k[{cell.fragment + kDim / 16, cell.index}];
                                        return larger_magnitude(larger_magnitude(k[cell], other), k[cell] + other);
                                      }));
  using Keys = typename QuantizedStage<kDim>::Keys;
  SLA2_UNROLL
  for (int i = 0; i < kDim / 8; ++i) {
    store_word(out + Keys::offset(strip, i / 4, Keys::matrix_of(i % 2, i / 2 % 2)), codes[i / 4][i % 4]);
  }
  store_per_row(item(reinterpret_cast<float*>(out + QuantizedStage<kDim>::kStepsStart), strip, kStripRows), step);
}

/// Quantizes a key block's values, which all kWarps warps share.
template <int kDim, int kWarps>
SLA2_DEVICE void quantize_values(Tile<kKeyRows, 2 * kDim> values, Element element, const Quantizing& how, int head,
                                 uint8_t* out) {
  using Codes = typename QuantizedStage<kDim>::Values;
  const float* scales = item(how.value_scales, head, kDim);
  const int strip = warp() % kStripsOfKeys;
  SLA2_DO_NOT_UNROLL
  for (int group = warp() / kStripsOfKeys; group < kDim / 16; group += kWarps / kStripsOfKeys) {
    const auto columns = values.from_row(strip * kStripRows).as_right_factors(group);
    unrolled<2>([&](int i) {
      const float scale = load_number(item(scales, group, 16) + row_of_half(i));
      const Pair low = unpack(element, columns[i][0]);
      const Pair high = unpack(element, columns[i][1]);
      const std::array four = {rounded_product(low[0], scale), rounded_product(low[1], scale),
                               rounded_product(high[0], scale), rounded_product(high[1], scale)};
      store_word(
          out + QuantizedStage<kDim>::kValuesStart + Codes::offset(group, strip / 2, Codes::matrix_of(i, strip % 2)),
          how.mode == Quantization::kFp8 ? to_e4m3(four) : to_int8(four));
    });
  }
}

/// For the sparse branch alone. Beside the linear branch, BlockStates does this as it goes by.
template <int kDim>
struct Quantize : KernelOf<QuantizeArguments, kStripsOfKeys, Tile<kKeyRows, 2 * kDim>::kBytes, 3> {
  static SLA2_DEVICE void run(const QuantizeArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place start = block_start(block_index(), shape.key_blocks, kKeyRows);
    uint8_t* out = item(a.quantizing.quantized, block_index(), quantized_block_bytes(kDim));
    const Tile<kKeyRows, 2 * kDim> values{0};
    values.template fetch<Quantize::kThreads>(start.in(a.problem.v, shape));
    quantize_keys(load_strip<kDim>(shape.element, start.strip().in(a.problem.k, shape)), a.problem.key_mean, start.head,
                  warp(), out);
    wait_for_copies();
    barrier();
    quantize_values<kDim, Quantize::kWarps>(values, shape.element, a.quantizing, start.head, out);
  }
};

}  // namespace sla2::kernels::cuda
