#pragma once

#include "kernels/cuda/device/states.h"

// The sum of the states that a thread block's list does not name, and products with it. It never leaves the
// multiprocessor. The products are in float16, with a step for each row of either factor to bring it into range.

namespace sla2::kernels::cuda {

/// 16 rows of that sum. It is the total less the named states, unless those are so large that the rounding of the total
/// would swamp the rest. Then the others are added up.
template <int kDim>
class UnlistedStrip {
 public:
  PerRow z;
  /// h is below 2^15 times this.
  PerRow step;

  SLA2_DEVICE UnlistedStrip(const States& states, int strip)
      : states_(states), head_(block_index() / states.list_count), strip_(strip) {
    constexpr float kMostListedShare = 1 - 1.0F / 256;
    const RowSums all = total().load();
    RowSums sums = row_sums();
    bool swamped = false;
    unrolled<2>([&](int half) {
      swamped = swamped || sums.steps[half] > kMostListedShare * all.steps[half] ||
                sums.z_sizes[half] > kMostListedShare * all.z_sizes[half];
    });
    subtracts_ = ballot(swamped) == 0;
    if (!subtracts_) sums = row_sums();
    z = per_row([&](int half) { return subtracts_ ? all.z[half] - sums.z[half] : sums.z[half]; });
    step = per_row([&](int half) {
      return larger_magnitude(subtracts_ ? all.steps[half] - sums.steps[half] : sums.steps[half], 0x1p-126F);
    });
  }

  template <int kColumns>
  SLA2_DEVICE Strip<kColumns> h(int first_column) const {
    Strip<kColumns> sums{};
    if (subtracts_) sums = load_strip<kColumns>(total().h().from_column(first_column));
    for_terms([&](Packed state) {
      const PerRow gain = per_row([&](int half) { return (subtracts_ ? -1.0F : 1.0F) * state.load_terms(half)[0]; });
      unrolled<kColumns / 16>([&](int group) {
        const Strip<16> codes = state.load_codes(first_column / 16 + group);
        for_cells<16>([&](Cell cell) { sums[in_group(group, cell)] += codes[cell] * gain[cell]; });
      });
    });
    return sums;
  }

 private:
  using Packed = PackedStrip<kDim, const uint8_t>;

  SLA2_DEVICE TotalStrip<kDim, const float> total() const {
    return {item(states_.totals, head_, total_floats(kDim)), strip_};
  }

  /// Calls use(state) for each state to subtract, or for each to add.
  template <class Use>
  SLA2_DEVICE void for_terms(Use use) const {
    const Index first = Index{head_} * states_.state_count;
    if (subtracts_) {
      const List list = list_at(states_.lists, block_index());
      for (int i = 0; i < list.count; ++i) use(Packed(states_.packed, first + list[i], strip_));
      return;
    }
    const uint8_t* marks = item(item(states_.marks, first, states_.list_count), block_index() % states_.list_count,
                                states_.marks_per_list);
    SLA2_DO_NOT_UNROLL
    for (int i = 0; i < states_.state_count; ++i) {
      if (load_number(item(marks, i, states_.marks_per_state)) == 0) use(Packed(states_.packed, first + i, strip_));
    }
  }

  SLA2_DEVICE RowSums row_sums() const {
    RowSums sums;
    for_terms([&](Packed state) {
      unrolled<2>([&](int half) {
        const Pair terms = state.load_terms(half);
        sums.add(half, terms[0], terms[1]);
      });
    });
    return sums;
  }

  const States& states_;
  int head_;
  int strip_;
  bool subtracts_ = true;
};

/// A left factor in float16. The steps are powers of two, so it holds numbers of both 16-bit types exactly, down to
/// 2^-28 of a row's largest.
template <int kDim>
struct ScaledOperand {
  Operand<kDim / 16> halves;
  PerRow step;

  SLA2_DEVICE explicit ScaledOperand(Strip<kDim> x) {
    constexpr Word kExponentBits = 0x7F80'0000;
    const PerRow magnitude = along_rows<kDim, Magnitude>([&](Cell cell) { return x[cell]; });
    step = per_row([&](int half) {
      return from_bits(to_bits(larger_magnitude(magnitude[half] * 0x1p-14F, 0x1p-126F)) & kExponentBits);
    });
    const PerRow scale = per_row([&](int half) { return 1 / step[half]; });
    x.multiply(scale);
    halves = to_16_bits(Element::kFloat16, x);
  }
};

/// The whole sum, at the start of shared memory. h is in kParts parts, of which the second is what the first left.
template <int kDim, int kParts>
struct State {
  using Matrix = Tile<kDim, 2 * kDim>;
  static constexpr Shared kSteps = kParts * Matrix::kBytes;
  static constexpr Shared kZ = kSteps + 4 * kDim;
  static constexpr int kBytes = kZ + 4 * kDim;

  /// All kWarps warps of the thread block call this, and it ends with a barrier.
  template <int kWarps>
  static SLA2_DEVICE void sum(const States& states) {
    constexpr int kColumns = 64;
    SLA2_DO_NOT_UNROLL
    for (int strip = warp(); strip < kDim / kStripRows; strip += kWarps) {
      const UnlistedStrip<kDim> rows(states, strip);
      unrolled<2>([&](int half) {
        if (place_in_quad() != 0) return;
        const int row = strip * kStripRows + row_of_half(half);
        store_shared(kSteps + 4 * row, rows.step[half]);
        store_shared(kZ + 4 * row, rows.z[half]);
      });
      const PerRow scale = per_row([&](int half) { return 1 / rows.step[half]; });
      SLA2_DO_NOT_UNROLL
      for (int first = 0; first < kDim; first += kColumns) {
        Strip<kColumns> h = rows.template h<kColumns>(first);
        h.multiply(scale);
        unrolled<kParts>([&](int part) {
          const auto halves = to_16_bits(Element::kFloat16, h);
          Matrix{part * Matrix::kBytes}.from_row(strip * kStripRows).store(halves, first / 16);
          const Strip<kColumns> stored = to_floats<kColumns>(Element::kFloat16, halves);
          for_cells<kColumns>([&](Cell cell) { h[cell] -= stored[cell]; });
        });
      }
    }
    barrier();
  }

  static SLA2_DEVICE PerColumn<kDim> z() { return load_per_column<kDim>(kZ); }

  /// `x`, as times_h takes it.
  static SLA2_DEVICE ScaledOperand<kDim> left_factor(Strip<kDim> x) {
    const auto steps = load_per_column<kDim>(kSteps);
    for_cells<kDim>([&](Cell cell) { x[cell] *= steps[cell]; });
    return ScaledOperand<kDim>(x);
  }

  /// The product's kColumns columns number `group`, from the first part alone.
  template <int kColumns>
  static SLA2_DEVICE Strip<kColumns> times_h(const ScaledOperand<kDim>& x, int group) {
    Strip<kColumns> out{};
    add_product<Element::kFloat16>(out, x.halves, Matrix{0}, group * kColumns / 16);
    out.multiply(x.step);
    return out;
  }

  /// From all parts. The gradients of q and k are differences of this and a term in z, and the two can nearly cancel.
  static SLA2_DEVICE Strip<kDim> times_transposed_h(const Strip<kDim>& numbers) {
    const ScaledOperand<kDim> x(numbers);
    Strip<kDim> out{};
    SLA2_DO_NOT_UNROLL
    for (int part = kParts - 1; part >= 0; --part) {
      add_dot_products<Element::kFloat16>(out, steps_of(x.halves), Matrix{part * Matrix::kBytes});
    }
    const auto steps = load_per_column<kDim>(kSteps);
    for_cells<kDim>([&](Cell cell) { out[cell] = out[cell] * x.step[cell] * steps[cell]; });
    return out;
  }
};

}  // namespace sla2::kernels::cuda
