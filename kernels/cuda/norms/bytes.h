#pragma once

#include "kernels/cuda/norms/team.h"

// What comes before and after the integer product of an 8-bit linear layer.

namespace sla2::kernels::cuda::norms {

SLA2_DEVICE Element element_of(Number number) {
  return number == Number::kFloat16 ? Element::kFloat16 : Element::kBFloat16;
}

SLA2_DEVICE Pair read_pair(Number number, const void* array, Index place) {
  if (number == Number::kFloat32) return load_pair(static_cast<const float*>(array) + place);
  return unpack(element_of(number), load_word(static_cast<const uint16_t*>(array) + place));
}

template <class ItsArguments>
struct WarpForEachRow {
  using Arguments = ItsArguments;
  static constexpr int kThreads = kRowsOfBlock * kLanes;
  static constexpr int kSharedBytes = 0;
  static constexpr int kResidentBlocks = 4;

  static SLA2_DEVICE Index own_row() { return Index{block_index()} * kRowsOfBlock + thread_index() / kLanes; }
  static SLA2_DEVICE Index lane() { return thread_index() % kLanes; }
};

/// A row may be too wide for registers, so it is read twice, the second time from the cache.
struct RoundRows : WarpForEachRow<RoundRowsArguments> {
  static SLA2_DEVICE void run(const Arguments& a) {
    const Index row = own_row();
    const Index width = row < a.rows ? a.width : 0;
    float most = kLeastMagnitude;
    for (Index c = 2 * lane(); c < width; c += Index{2} * kLanes) {
      const Pair x = read_pair(a.number, a.x, row * width + c);
      most = larger_magnitude(most, larger_magnitude(x[0], x[1]));
    }
    for_each<5>([&](int level) {
      const int distance = static_cast<int>(1U << static_cast<unsigned>(level));
      most = larger_magnitude(most, from_bits(shuffle_xor(to_bits(most), distance)));
    });
    const float inverse = kLargestCode / most;
    for (Index c = 4 * lane(); c < width; c += Index{4} * kLanes) {
      const Pair low = read_pair(a.number, a.x, row * width + c);
      const Pair high = read_pair(a.number, a.x, row * width + c + 2);
      store_word(a.codes + row * width + c,
                 to_int8({rounded_product(low[0], inverse), rounded_product(low[1], inverse),
                          rounded_product(high[0], inverse), rounded_product(high[1], inverse)}));
    }
    if (width > 0 && lane() == 0) store_number(a.scales + row, rounded_product(most, 1 / kLargestCode));
  }
};

struct ScaleSums : WarpForEachRow<ScaleSumsArguments> {
  static SLA2_DEVICE void run(const Arguments& a) {
    const Index row = own_row();
    if (row >= a.rows) return;
    const float scale = load_number(a.row_scales + row);
    for (Index c = 2 * lane(); c < a.width; c += Index{2} * kLanes) {
      const Index place = row * a.width + c;
      const Pair sums = load_pair(reinterpret_cast<const float*>(a.sums + place));
      const Pair scales = load_pair(a.column_scales + c);
      Pair y = load_pair(a.bias + c);
      for_each<2>([&](int i) {
        const auto sum = static_cast<float>(static_cast<int32_t>(to_bits(sums[i])));
        y[i] += rounded_product(rounded_product(sum, scale), scales[i]);
      });
      if (a.number == Number::kFloat32) {
        store_pair(static_cast<float*>(a.out) + place, y);
      } else {
        store_word(static_cast<uint16_t*>(a.out) + place, pack(element_of(a.number), y[0], y[1]));
      }
    }
  }
};

}  // namespace sla2::kernels::cuda::norms
