#pragma once

#include "kernels/cuda/device/tile.h"

// The linear branch's states. Forward, a key block has the state h = phi(K)^T V and z = sum phi(K), and a query block
// needs the sum of those that it did not keep. Backward, the two kinds of block change places.
//
// That sum is a head's total less the few states that a list names. A state is stored in 16-bit integers, with a step
// for each row, since phi puts the rows orders of magnitude apart and float16 would be no finer than the inputs. The
// total is of the rounded states, so that the rounding of the named ones cancels.

namespace sla2::kernels::cuda {

/// phi of a strip of a head's tokens, less `centre` unless that is null.
template <int kDim>
SLA2_DEVICE Strip<kDim> features_of(Strip<kDim> x, int head, const float* centre) {
  if (centre != nullptr) {
    const auto own = load_per_column<kDim>(item(centre, head, kDim));
    for_cells<kDim>([&](Cell cell) { x[cell] -= own[cell]; });
  }
  const PerRow top = along_rows<kDim, Maximum>([&](Cell cell) { return x[cell]; });
  for_cells<kDim>([&](Cell cell) { x[cell] = power_of_two((x[cell] - top[cell]) * kLog2E); });
  const PerRow total = along_rows<kDim, Sum>([&](Cell cell) { return x[cell]; });
  const PerRow inverse = per_row([&](int half) { return 1 / total[half]; });
  x.multiply(inverse);
  return x;
}

template <int kDim>
SLA2_DEVICE Strip<kDim> load_features(const Source& source, const Shape& shape, Place place, const float* centre) {
  return features_of(load_strip<kDim>(shape.element, place.in(source, shape)), place.head, centre);
}

/// 16 rows of a state in global memory. Each 16 columns of codes lie as the lanes hold them.
template <int kDim, class Byte>
struct PackedStrip {
  static constexpr int kGroupBytes = kLanes * kChunkBytes;
  static constexpr int kCodeBytes = kDim / 16 * kGroupBytes;
  static constexpr int kBytes = packed_state_bytes(kDim) / (kDim / kStripRows);
  static constexpr float kRange = 32'767;
  /// A code is stored without a sign, as the lower half of its sum with this.
  static constexpr float kZero = kIntegerBias + 32'768;

  Byte* start;

  SLA2_DEVICE PackedStrip(Byte* packed, Index state, int strip)
      : start(item(item(packed, state, packed_state_bytes(kDim)), strip, kBytes)) {}

  SLA2_DEVICE Byte* codes(int group) const { return item(item(start, group, kGroupBytes), lane(), kChunkBytes); }

  /// A row's step, and then its z.
  SLA2_DEVICE Byte* terms(int half) const { return item(start + kCodeBytes, row_of_half(half), 8); }
  SLA2_DEVICE Pair load_terms(int half) const { return load_pair(reinterpret_cast<const float*>(terms(half))); }

  SLA2_DEVICE Strip<16> load_codes(int group) const {
    const auto words = load_words(codes(group));
    Strip<16> x;
    for_pairs<16>([&](Cell first, Cell second) {
      const Word word = words[2 * first.fragment + first.half()];
      x[first] = from_bits(to_bits(kIntegerBias) | (word & 0xFFFFU)) - kZero;
      x[second] = from_bits(to_bits(kIntegerBias) | word >> 16U) - kZero;
    });
    return x;
  }

  /// Rounds `h` to what is stored, and gives the rows' steps.
  SLA2_DEVICE PerRow store_codes(Strip<kDim>& h) const {
    // The step and its inverse stay normal floats.
    constexpr float kLeast = 1e-33F;
    const PerRow magnitude = along_rows<kDim, Magnitude>([&](Cell cell) { return h[cell]; });
    const PerRow step = per_row([&](int half) { return larger_magnitude(magnitude[half], kLeast) / kRange; });
    const PerRow scale = per_row([&](int half) { return 1 / step[half]; });
    unrolled<kDim / 16>([&](int group) {
      const auto code_of = [&](Cell cell) {
        float& x = h[in_group(group, cell)];
        const float biased = x * scale[cell] + kZero;
        x = (biased - kZero) * step[cell];
        return to_bits(biased) & 0xFFFFU;
      };
      std::array<Word, 4> words;
      for_pairs<16>([&](Cell first, Cell second) {
        words[2 * first.fragment + first.half()] = code_of(first) | code_of(second) << 16U;
      });
      store_words(codes(group), words);
    });
    return step;
  }

  SLA2_DEVICE void store_terms(PerRow step, PerRow z) const {
    unrolled<2>([&](int half) {
      if (place_in_quad() == 0) store_pair(reinterpret_cast<float*>(terms(half)), {step[half], z[half]});
    });
  }
};

/// What a sum of states has for each row, besides h. The last two tell how much of a total a part of it is.
struct RowSums {
  PerRow z{}, steps{}, z_sizes{};

  SLA2_DEVICE void add(int half, float step, float own_z) {
    z[half] += own_z;
    steps[half] += step;
    z_sizes[half] += fabsf(own_z);
  }
};

/// 16 rows of a total in global memory.
template <int kDim, class Float>
struct TotalStrip {
  Float* total;
  int strip;

  SLA2_DEVICE Rows<Float> h() const { return {item(total, strip * kStripRows, kDim), kDim, kStripRows}; }
  SLA2_DEVICE Float* row_sums(int which) const { return item(item(total, kDim + which, kDim), strip, kStripRows); }

  SLA2_DEVICE RowSums load() const {
    return {load_per_row(row_sums(0)), load_per_row(row_sums(1)), load_per_row(row_sums(2))};
  }

  SLA2_DEVICE void store(const RowSums& x) const {
    store_per_row(row_sums(0), x.z);
    store_per_row(row_sums(1), x.steps);
    store_per_row(row_sums(2), x.z_sizes);
  }
};

}  // namespace sla2::kernels::cuda
