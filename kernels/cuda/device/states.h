#pragma once

#include "kernels/cuda/device/float_tile.h"

// The linear branch's sums over blocks. Forward, a key block has the state h = phi(K)^T V and z = sum phi(K), and a
// query block needs the sum of those that it did not keep. Backward, the two kinds of block change places.

namespace sla2::kernels::cuda {

/// phi of a strip of tokens, less `centre` unless that is null.
template <int kDim>
SLA2_DEVICE Strip<kDim> load_features(const Source& source, const Shape& shape, Place place, const float* centre) {
  Strip<kDim> x = load_strip<kDim>(shape.element, place.in(source, shape));
  if (centre != nullptr) {
    const auto own = load_per_column<kDim>(item(centre, place.head, kDim));
    for_cells<kDim>([&](Cell cell) { x[cell] -= own[cell]; });
  }
  const PerRow top = along_rows<kDim, Maximum>([&](Cell cell) { return x[cell]; });
  for_cells<kDim>([&](Cell cell) { x[cell] = power_of_two((x[cell] - top[cell]) * kLog2E); });
  const PerRow total = along_rows<kDim, Sum>([&](Cell cell) { return x[cell]; });
  const PerRow inverse = per_row([&](int half) { return 1 / total[half]; });
  for_cells<kDim>([&](Cell cell) { x[cell] *= inverse[cell]; });
  return x;
}

template <int kDim>
SLA2_DEVICE Strip<kDim> rounded_to_tf32(Strip<kDim> x) {
  for_cells<kDim>([&](Cell cell) { x[cell] = round_to_tf32(x[cell]); });
  return x;
}

/// Takes 64 tokens at a time. Half of the warps put their features in shared memory and half their y; then each warp
/// adds to its own 16 rows of h.
template <int kDim>
struct BlockStates : KernelOf<StateArguments, 2 * kStripsOfKeys, 2 * FloatTile<kKeyRows, kDim>::kBytes + 4 * kKeyRows> {
  using Tokens = FloatTile<kKeyRows, kDim>;
  static constexpr Shared kFeatures = 0;
  static constexpr Shared kValues = Tokens::kBytes;
  static constexpr Shared kZFactors = 2 * Tokens::kBytes;
  static constexpr int kStrips = kDim / kStripRows;
  /// With heads of 64 there are more warps than strips of h, and two share each.
  static constexpr int kColumns = kDim * kStrips / BlockStates::kWarps;

  static SLA2_DEVICE int strip_of_h() { return warp() % kStrips; }
  static SLA2_DEVICE int first_column() { return kColumns == kDim ? 0 : warp() / kStrips * kColumns; }

  /// TF32 is no finer than float16, so beside such inputs the features go through in two parts.
  static SLA2_DEVICE int parts_of_features(const Shape& shape) { return shape.element == Element::kFloat16 ? 2 : 1; }

  static SLA2_DEVICE void load(const StateArguments& a, Place start, int first) {
    const int strip = warp() % kStripsOfKeys;
    const Place place = Place{start.head, start.token + first}.strip(strip);
    const auto of_rows = [&](const float* numbers) {
      return per_row([&](int half) {
        if (place.token + row_of_half(half) >= a.shape.tokens) return 0.0F;
        if (numbers == nullptr) return 1.0F;
        return load_number(item(item(numbers, block_index(), a.block_size) + first, strip, kStripRows) +
                           row_of_half(half));
      });
    };
    if (warp() < kStripsOfKeys) {
      const Strip<kDim> phi = load_features<kDim>(a.x, a.shape, place, a.centre);
      const PerRow gain = of_rows(a.gains);
      Tokens{kFeatures}.from_row(strip * kStripRows).store([&](Cell c) {
        const float feature = phi[c] * gain[c];
        return parts_of_features(a.shape) == 1 ? round_to_tf32(feature) : feature;
      });
    } else {
      const Strip<kDim> y = load_strip<kDim>(a.shape.element, place.in(a.y, a.shape));
      Tokens{kValues}.from_row(strip * kStripRows).store([&](Cell c) { return y[c]; });
      const PerRow factor = of_rows(a.z_factors);
      unrolled<2>([&](int half) {
        const Shared address = kZFactors + 4 * (strip * kStripRows + row_of_half(half));
        if (place_in_quad() == 0) store_shared(address, factor[half]);
      });
    }
  }

  static SLA2_DEVICE void add_products(Strip<kColumns>& h, FragmentD<float>& z, int part) {
    const auto part_of = [](float x, bool upper) { return upper ? split_for_tf32(x)[0] : split_for_tf32(x)[1]; };
    SLA2_DO_NOT_UNROLL
    for (int token = 0; token < kKeyRows; token += 8) {
      const Pair first = Tokens{kFeatures}.from_row(token).as_right_factor(2 * strip_of_h());
      const Pair second = Tokens{kFeatures}.from_row(token).as_right_factor(2 * strip_of_h() + 1);
      const FragmentA transposed = {part_of(first[0], part == 0), part_of(second[0], part == 0),
                                    part_of(first[1], part == 0), part_of(second[1], part == 0)};
      unrolled<kColumns / 8>([&](int i) {
        const Pair y = Tokens{kValues}.from_row(token).as_right_factor(first_column() / 8 + i);
        mma_tf32(h.fragments[i], transposed, to_bits(y));
      });
      // The even columns take the factors' upper parts and the odd ones the rest, so that z loses no more than h.
      const Pair factors = load_shared_pair(kZFactors + 4 * (token + 2 * place_in_quad()));
      mma_tf32(z, transposed, {part_of(factors[0], quad() % 2 == 0), part_of(factors[1], quad() % 2 == 0)});
    }
  }

  static SLA2_DEVICE void run(const StateArguments& a) {
    const Place start = block_start(block_index(), (a.shape.tokens + a.block_size - 1) / a.block_size, a.block_size);
    Strip<kColumns> h{};
    FragmentD<float> z{};
    SLA2_DO_NOT_UNROLL
    for (int first = 0; first < a.block_size && start.token + first < a.shape.tokens; first += kKeyRows) {
      if (first > 0) barrier();
      load(a, start, first);
      barrier();
      SLA2_DO_NOT_UNROLL
      for (int part = 0; part < parts_of_features(a.shape); ++part) add_products(h, z, part);
    }

    float* state = item(a.states, block_index(), state_floats(kDim));
    const Rows<float> rows{item(state, strip_of_h(), Index{kStripRows} * kDim) + first_column(), kDim, kStripRows};
    store_strip<kColumns>(rows, [&](Cell cell) { return h[cell]; });
    if (first_column() == 0)
      store_per_row(item(item(state, kDim, kDim), strip_of_h(), kStripRows), {{z[0] + z[1], z[2] + z[3]}});
  }
};

/// A thread block takes one cache line of every state, so that much of what the lists name is found in the L1 cache.
/// A sum is the total less the few that are named, unless those are so large that rounding would swamp the rest.
struct SumUnlisted : KernelOf<SumArguments, 32, 33 * kLanes * 8> {
  static constexpr float kMostListedShare = 1 - 1.0F / 256;
  /// In shared memory, a sum and a sum of magnitudes for each float of the line: first each warp's, and then the
  /// totals.
  static constexpr Shared kTotalSums = 8 * kThreads;
  static constexpr Shared kTotalSizes = kTotalSums + 4 * kLanes;
  /// Eight lanes follow a list, with four floats each.
  static constexpr int kLanesPerList = kLanes / 4;
  using Four = std::array<float, 4>;

  static SLA2_DEVICE void write_totals(const SumArguments& a, const float* line) {
    constexpr int kLoadsAtOnce = 8;
    const int warps = thread_count() / kLanes;
    Pair own{};
    for (int first = warp(); first < a.state_count; first += kLoadsAtOnce * warps) {
      std::array<float, kLoadsAtOnce> x;
      unrolled<kLoadsAtOnce>([&](int i) {
        const int state = first + i * warps;
        x[i] = state < a.state_count ? load_number(item(line, state, a.floats) + lane()) : 0;
      });
      unrolled<kLoadsAtOnce>([&](int i) { own = {own[0] + x[i], own[1] + fabsf(x[i])}; });
    }
    store_shared_pair(8 * thread_index(), own);
    barrier();
    if (warp() != 0) return;
    for (int other = 1; other < warps; ++other) {
      const Pair part = load_shared_pair(8 * (other * kLanes + lane()));
      own = {own[0] + part[0], own[1] + part[1]};
    }
    store_shared(kTotalSums + 4 * lane(), own[0]);
    store_shared(kTotalSizes + 4 * lane(), own[1]);
  }

  static SLA2_DEVICE Four read_totals(Shared totals) {
    const Pair low = load_shared_pair(totals + 16 * (lane() % kLanesPerList));
    const Pair high = load_shared_pair(totals + 16 * (lane() % kLanesPerList) + 8);
    return {low[0], low[1], high[0], high[1]};
  }

  static SLA2_DEVICE void run(const SumArguments& a) {
    const int lines = a.floats / kLanes;
    const Index head = block_index() / lines;
    const int start = block_index() % lines * kLanes;
    const float* line = item(a.states, head * a.state_count, a.floats) + start;
    write_totals(a, line);
    barrier();
    const Four total = read_totals(kTotalSums);
    const Four total_size = read_totals(kTotalSizes);
    const int place = 4 * (lane() % kLanesPerList);
    const auto add = [&](int state, Four& sum, Four& size) {
      const auto words = load_words(item(line + place, state, a.floats));
      unrolled<4>([&](int c) {
        sum[c] += from_bits(words[c]);
        size[c] += fabsf(from_bits(words[c]));
      });
    };

    for (int i = thread_index() / kLanesPerList; i < a.list_count; i += thread_count() / kLanesPerList) {
      const List list = list_at(a.lists, head * a.list_count + i);
      Four sum{};
      Four size{};
      for (int entry = 0; entry < list.count; ++entry) add(list[entry], sum, size);
      bool swamped = false;
      unrolled<4>([&](int c) {
        sum[c] = total[c] - sum[c];
        swamped = swamped || size[c] > kMostListedShare * total_size[c];
      });
      if (swamped) {
        const uint8_t* marks = item(a.marks, head * a.list_count, a.state_count) + i * a.marks_per_list;
        sum = {};
        for (int state = 0; state < a.state_count; ++state) {
          if (load_number(item(marks, state, a.marks_per_state)) == 0) add(state, sum, size);
        }
      }
      float* out = item(a.sums, head * a.list_count + i, a.floats) + start + place;
      store_pair(out, {sum[0], sum[1]});
      store_pair(out + 2, {sum[2], sum[3]});
    }
  }
};

}  // namespace sla2::kernels::cuda
