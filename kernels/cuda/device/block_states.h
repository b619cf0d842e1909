#pragma once

#include "kernels/cuda/device/quantize.h"
#include "kernels/cuda/device/states.h"

// Makes the states. The features reach far below the range of float16, and bfloat16 is too coarse for them, so they go
// through the products in two parts of bfloat16. So do values in float16.

namespace sla2::kernels::cuda {

/// Takes kKeyRows tokens at a time. A warp for each strip of them puts the features behind the stages, while the others
/// quantize the keys; then each warp adds up its own 16 rows of h. With heads of 64, half have no such rows.
template <int kDim, int kBlockSize>
struct BlockStates : KernelOf<StateArguments, 2 * kStripsOfKeys, 3 * KeyStage<kDim>::kBytes> {
  using Stage = KeyStage<kDim>;
  using Tokens = typename Stage::Tokens;
  static constexpr bool kOfKeys = kBlockSize == kKeyRows;

  static SLA2_DEVICE Tokens features(int part) { return {2 * Stage::kBytes + part * Tokens::kBytes}; }
  static SLA2_DEVICE bool has_rows() { return warp() < kDim / kStripRows; }

  /// A token's number among those of all heads, with their last blocks padded.
  static SLA2_DEVICE Index padded_index(const StateArguments& a, Place place) {
    return Index{place.head} * divide_up(a.shape.tokens, kBlockSize) * kBlockSize + place.token;
  }

  /// The warp's strip of the stage's x.
  static SLA2_DEVICE Strip<kDim> own_tokens(const StateArguments& a, Stage stage) {
    const Tokens rows = stage.keys().from_row(warp() % kStripsOfKeys * kStripRows);
    Operand<kDim / 16> x;
    unrolled<kDim / 16>([&](int step) { x[step] = rows.as_left_factor(step); });
    return to_floats<kDim>(a.shape.element, x);
  }

  static SLA2_DEVICE void store_features(const StateArguments& a, Place place, Strip<kDim> x) {
    const PerRow gain = kOfKeys ? PerRow{{1, 1}} : load_per_row(a.gains + padded_index(a, place));
    x = features_of(x, place.head, kOfKeys ? a.x_centre : nullptr);
    x.multiply(per_row([&](int half) { return place.token + row_of_half(half) < a.shape.tokens ? gain[half] : 0; }));
    unrolled_apart<kDim / 16>([&](int group) {
      std::array<Operand<1>, 2> parts;
      for_pairs<16>([&](Cell first, Cell second) {
        const auto words = split_for_bfloat16({x[in_group(group, first)], x[in_group(group, second)]});
        unrolled<2>([&](int part) { word_of(parts[part], first) = words[part]; });
      });
      unrolled<2>([&](int part) { features(part).from_row(warp() * kStripRows).store(parts[part], group); });
    });
  }

  static SLA2_DEVICE void prepare(const StateArguments& a, Place start, Stage stage) {
    if (warp() < kStripsOfKeys) store_features(a, start.strip(), own_tokens(a, stage));
    if (!kOfKeys || a.quantizing.mode == Quantization::kNone) return;
    uint8_t* codes = item(a.quantizing.quantized, padded_index(a, start) / kKeyRows, quantized_block_bytes(kDim));
    if (warp() >= kStripsOfKeys) {
      quantize_keys(own_tokens(a, stage), a.x_centre, start.head, warp() - kStripsOfKeys, codes);
    }
    quantize_values<kDim, BlockStates::kWarps>(stage.values(), a.shape.element, a.quantizing, start.head, codes);
  }

  /// z's right factor for 16 tokens. Its even columns take the upper parts, and its odd ones the rest.
  static SLA2_DEVICE FragmentB z_factors(const StateArguments& a, Place first) {
    FragmentB words;
    unrolled<2>([&](int i) {
      const Index pair = padded_index(a, first) + Cell{i, 0}.column();
      const auto parts = split_for_bfloat16(kOfKeys ? Pair{1, 1} : load_pair(a.z_factors + pair));
      words[i] = quad() % 2 == 0 ? parts[0] : parts[1];
    });
    return words;
  }

  /// Of 16 tokens, whose values are the first rows of `values`.
  template <Element kElement>
  static SLA2_DEVICE void add_products(const std::array<FragmentA, 2>& transposed, Tokens values, Strip<kDim>& h) {
    unrolled<kDim / 16>([&](int group) {
      auto y = values.as_right_factors(group);
      unrolled<2>([&](int i) {
        FragmentD<float>& sums = h.fragments[2 * group + i];
        if constexpr (kElement == Element::kFloat16) {
          const auto low = split_for_bfloat16(unpack_float16(y[i][0]));
          const auto high = split_for_bfloat16(unpack_float16(y[i][1]));
          mma_bfloat16(sums, transposed[0], {low[1], high[1]});
          y[i] = {low[0], high[0]};
        }
        unrolled<2>([&](int part) { mma_bfloat16(sums, transposed[part], y[i]); });
      });
    });
  }

  static SLA2_DEVICE void add_stage(const StateArguments& a, Place start, Stage stage, Strip<kDim>& h,
                                    FragmentD<float>& z) {
    SLA2_DO_NOT_UNROLL
    for (int strip = 0; strip < kStripsOfKeys; ++strip) {
      const int row = strip * kStripRows;
      const FragmentB factors = z_factors(a, start.strip(strip));
      std::array<FragmentA, 2> transposed;
      unrolled<2>([&](int part) {
        const auto x = features(part).from_row(row).as_right_factors(warp());
        transposed[part] = {x[0][0], x[1][0], x[0][1], x[1][1]};
      });
      if (a.shape.element == Element::kFloat16) {
        add_products<Element::kFloat16>(transposed, stage.values().from_row(row), h);
      } else {
        add_products<Element::kBFloat16>(transposed, stage.values().from_row(row), h);
      }
      unrolled<2>([&](int part) { mma_bfloat16(z, transposed[part], factors); });
    }
  }

  /// Stores the warp's rows of the state of the block that holds `start`, and adds them as they are stored to the
  /// totals.
  static SLA2_DEVICE void store(const StateArguments& a, Place start, Strip<kDim> h, PerRow z, Strip<kDim>& total,
                                RowSums& row_sums) {
    if (kOfKeys && a.y_centre != nullptr) {
      const auto centre = load_per_column<kDim>(item(a.y_centre, start.head, kDim));
      for_cells<kDim>([&](Cell cell) { h[cell] -= z[cell] * centre[cell]; });
    }
    const PackedStrip<kDim, uint8_t> packed(a.packed, padded_index(a, start) / kBlockSize, warp());
    const PerRow step = packed.store_codes(h);
    if (!kOfKeys) {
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
    const int left = a.shape.tokens - run.token;
    const int stages = divide_up(left < kRunTokens ? left : kRunTokens, kKeyRows);
    const auto start_of = [&](int i) { return Place{run.head, run.token + i * kKeyRows}; };
    const auto fetch = [&](int i, Shared stage) {
      Stage{stage}.template fetch<BlockStates::kThreads>(start_of(i).in(a.x, a.shape), start_of(i).in(a.y, a.shape));
    };
    Strip<kDim> total{};
    RowSums row_sums;
    Strip<kDim> h{};
    FragmentD<float> z{};
    pipeline<Stage::kBytes>(stages, fetch, [&](int i, Shared stage) {
      prepare(a, start_of(i), Stage{stage});
      barrier();
      if (!has_rows()) return;
      add_stage(a, start_of(i), Stage{stage}, h, z);
      if ((i + 1) % (kBlockSize / kKeyRows) != 0 && i + 1 < stages) return;
      store(a, start_of(i), h, {{z[0] + z[1], z[2] + z[3]}}, total, row_sums);
      h = {};
      z = {};
    });
    if (!has_rows()) return;
    const TotalStrip<kDim, float> out{item(a.totals, block_index(), total_floats(kDim)), warp()};
    store_strip<kDim>(out.h(), [&](Cell cell) { return total[cell]; });
    out.store(row_sums);
  }
};

}  // namespace sla2::kernels::cuda
