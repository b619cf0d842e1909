#pragma once

#include "kernels/cuda/device/float_tile.h"
#include "kernels/cuda/device/quantize.h"
#include "kernels/cuda/device/states.h"

// Makes the states. The products are in TF32: the features reach far below the range of float16, and bfloat16 would be
// too coarse for inputs in float16.

namespace sla2::kernels::cuda {

/// Takes a block at a time. A warp for each strip of it puts the features in shared memory, while any others quantize
/// the keys; then each warp adds up its own 16 rows of h. With heads of 64, half have no such rows.
template <int kDim, int kBlockSize>
struct BlockStates : KernelOf<StateArguments, kStripsOfQueries,
                              FloatTile<kBlockSize, kDim>::kBytes + Tile<kBlockSize, 2 * kDim>::kBytes> {
  static SLA2_DEVICE FloatTile<kBlockSize, kDim> features() { return {0}; }
  static SLA2_DEVICE Tile<kBlockSize, 2 * kDim> values() { return {FloatTile<kBlockSize, kDim>::kBytes}; }
  static SLA2_DEVICE bool has_rows() { return warp() < kDim / kStripRows; }

  /// TF32 is no finer than float16, so beside such inputs the features go through in two parts.
  static SLA2_DEVICE int parts_of_features(const Shape& shape) { return shape.element == Element::kFloat16 ? 2 : 1; }

  /// A token's number among those of all heads, with their last blocks padded.
  static SLA2_DEVICE Index padded_index(const StateArguments& a, Place place) {
    return Index{place.head} * divide_up(a.shape.tokens, kBlockSize) * kBlockSize + place.token;
  }

  static SLA2_DEVICE void store_features(const StateArguments& a, Place place) {
    const Strip<kDim> phi = load_features<kDim>(a.x, a.shape, place, a.x_centre);
    PerRow gain = a.gains == nullptr ? PerRow{{1, 1}} : load_per_row(a.gains + padded_index(a, place));
    gain = per_row([&](int half) { return place.token + row_of_half(half) < a.shape.tokens ? gain[half] : 0; });
    features().from_row(warp() * kStripRows).store([&](Cell cell) {
      const float feature = phi[cell] * gain[cell];
      return parts_of_features(a.shape) == 1 ? round_to_tf32(feature) : feature;
    });
  }

  /// Fills shared memory with the tokens from `start` on.
  static SLA2_DEVICE void load(const StateArguments& a, Place start) {
    const bool quantizes = kBlockSize == kKeyRows && a.quantizing.mode != Quantization::kNone;
    const auto codes = [&] {
      return item(a.quantizing.quantized, padded_index(a, start) / kKeyRows, quantized_block_bytes(kDim));
    };
    values().template fetch<BlockStates::kThreads>(start.in(a.y, a.shape));
    if (warp() < kBlockSize / kStripRows) {
      store_features(a, start.strip());
    } else if (quantizes) {
      quantize_keys<kDim>(a.x, a.shape, a.x_centre, start, warp() - kStripsOfKeys, codes());
    }
    wait_for_copies();
    barrier();
    if (!quantizes) return;
    quantize_values<kDim, BlockStates::kWarps>({values().start}, a.shape.element, a.quantizing, start.head, codes());
  }

  static SLA2_DEVICE void add_products(const StateArguments& a, Place start, int part, Strip<kDim>& h,
                                       FragmentD<float>& z) {
    const auto part_of = [](float x, bool upper) { return upper ? split_for_tf32(x)[0] : split_for_tf32(x)[1]; };
    SLA2_DO_NOT_UNROLL
    for (int first = 0; first < kBlockSize && start.token + first < a.shape.tokens; first += 16) {
      std::array<FragmentA, 2> transposed;
      unrolled<2>([&](int step) {
        const int token = first + 8 * step;
        const Pair low = features().from_row(token).as_right_factor(2 * warp());
        const Pair high = features().from_row(token).as_right_factor(2 * warp() + 1);
        transposed[step] = {part_of(low[0], part == 0), part_of(high[0], part == 0), part_of(low[1], part == 0),
                            part_of(high[1], part == 0)};
        const Index pair = padded_index(a, start) + token + Cell{0, 0}.column();
        const Pair factors = a.z_factors == nullptr ? Pair{1, 1} : load_pair(a.z_factors + pair);
        // The even columns take the factors' upper parts and the odd ones the rest, so that z loses no more than h.
        mma_tf32(z, transposed[step], {part_of(factors[0], quad() % 2 == 0), part_of(factors[1], quad() % 2 == 0)});
      });
      unrolled<kDim / 16>([&](int group) {
        const auto y = values().from_row(first).as_right_factors(group);
        unrolled<4>([&](int i) {
          mma_tf32(h.fragments[2 * group + i % 2], transposed[i / 2],
                   to_bits(unpack(a.shape.element, y[i % 2][i / 2])));
        });
      });
    }
  }

  /// Stores the warp's rows of the state of the block at `start`, and adds them as they are stored to the totals.
  static SLA2_DEVICE void store(const StateArguments& a, Place start, Strip<kDim> h, PerRow z, Strip<kDim>& total,
                                RowSums& row_sums) {
    if (a.y_centre != nullptr) {
      const auto centre = load_per_column<kDim>(item(a.y_centre, start.head, kDim));
      for_cells<kDim>([&](Cell cell) { h[cell] -= z[cell] * centre[cell]; });
    }
    const PackedStrip<kDim, uint8_t> packed(a.packed, padded_index(a, start) / kBlockSize, warp());
    const PerRow step = packed.store_codes(h);
    if (a.z_centre != nullptr) {
      const auto centre = load_per_column<kDim>(item(a.z_centre, start.head, kDim));
      const PerRow shift = along_rows<kDim, Sum>([&](Cell cell) { return h[cell] * centre[cell]; });
      z = per_row([&](int half) { return z[half] - shift[half]; });
    }
    packed.store_terms(step, z);
    for_cells<kDim>([&](Cell cell) { total[cell] += h[cell]; });
    unrolled<2>([&](int half) { row_sums.add(half, step[half], z[half]); });
  }

  static SLA2_DEVICE void run(const StateArguments& a) {
    const Place run = block_start(block_index(), divide_up(a.shape.tokens, kRunTokens), kRunTokens);
    const int end = run.token + kRunTokens < a.shape.tokens ? run.token + kRunTokens : a.shape.tokens;
    Strip<kDim> total{};
    RowSums row_sums;
    SLA2_DO_NOT_UNROLL
    for (Place start = run; start.token < end; start.token += kBlockSize) {
      if (start.token > run.token) barrier();
      load(a, start);
      if (!has_rows()) continue;
      Strip<kDim> h{};
      FragmentD<float> z{};
      SLA2_DO_NOT_UNROLL
      for (int part = 0; part < parts_of_features(a.shape); ++part) add_products(a, start, part, h, z);
      store(a, start, h, {{z[0] + z[1], z[2] + z[3]}}, total, row_sums);
    }
    if (!has_rows()) return;
    const TotalStrip<kDim, float> out{item(a.totals, block_index(), total_floats(kDim)), warp()};
    store_strip<kDim>(out.h(), [&](Cell cell) { return total[cell]; });
    out.store(row_sums);
  }
};

}  // namespace sla2::kernels::cuda
