#pragma once

#include "kernels/cuda/device/quantize.h"

// The sparse branch, in one pass over the kept blocks with a running softmax. A warp keeps its 16 queries, their
// scores and their sums in registers.
//
// Each kind of arithmetic is a class that holds the warp's queries and provides:
//   scores(stage)             numbers whose product with `scale` is the score, in powers of two
//   add(sums, ...)            adds `gain` times the weighted values
//   kWeighsPerBlock           whether weight 1 is the highest score of the key block, or the highest so far
//   finish(sums)              undoes the scales of the codes
//   excess()                  what the scores have over those against smoothed keys

namespace sla2::kernels::cuda {

/// The keys are not smoothed here, since that would round them a second time. It would change no weight.
template <int kHeadDim, Element kElement>
struct SixteenBits {
  static constexpr int kDim = kHeadDim;
  using Stage = KeyStage<kDim>;
  using Shape = KernelOf<ForwardArguments, kStripsOfQueries, 2 * Stage::kBytes>;
  static constexpr bool kWeighsPerBlock = false;

  const ForwardArguments& a;
  int head;
  Operand<kDim / 16> q;
  PerRow scale{{kLog2E * kInverseRootOfDim<kDim>, kLog2E * kInverseRootOfDim<kDim>}};

  SLA2_DEVICE SixteenBits(const ForwardArguments& arguments, Place place)
      : a(arguments), head(place.head), q(load_operand<kDim>(place.in(a.problem.q, a.problem.shape))) {}

  SLA2_DEVICE void fetch(Stage stage, int block) const {
    stage.template fetch<Shape::kThreads>(a.problem, head, block);
  }

  SLA2_DEVICE Strip<kKeyRows> scores(Stage stage) const {
    return dot_products<kElement, kKeyRows>(steps_of(q), stage.keys());
  }

  SLA2_DEVICE void add(Strip<kDim>& sums, const Strip<kKeyRows>& weights, PerRow /*gain*/, Stage stage) const {
    add_product<kElement>(sums, to_16_bits(kElement, weights), stage.values());
  }

  SLA2_DEVICE void finish(Strip<kDim>& /*sums*/) const {}

  SLA2_DEVICE PerRow excess() const {
    const Strip<kDim> x = to_floats<kDim>(kElement, q);
    const auto mean = load_per_column<kDim>(item(a.problem.key_mean, head, kDim));
    return along_rows<kDim, Sum>([&](Cell cell) { return x[cell] * mean[cell]; });
  }
};

/// Thread blocks take half a query block. The softmax then takes about as long as the products, and smaller blocks
/// drift apart, so that one's softmax runs beside another's products.
template <int kHeadDim, Quantization kMode>
struct EightBits {
  static constexpr int kDim = kHeadDim;
  using Stage = QuantizedStage<kDim>;
  using Shape = KernelOf<ForwardArguments, kStripsOfQueries / 2, 2 * Stage::kBytes, 2>;
  static constexpr bool kWeighsPerBlock = kMode == Quantization::kInt8;
  static constexpr float kWeightRange = kMode == Quantization::kInt8 ? kInt8Range : kFp8WeightRange;
  static_assert(kFp8KeysPerSum == 32, "one step of a product");

  const ForwardArguments& a;
  int head;
  Operand<kDim / 32> q;
  PerRow scale;

  SLA2_DEVICE EightBits(const ForwardArguments& arguments, Place place) : a(arguments), head(place.head) {
    const Strip<kDim> x = load_strip<kDim>(a.problem.shape.element, place.in(a.problem.q, a.problem.shape));
    const auto quantized = quantize(x, along_rows<kDim, Magnitude>([&](Cell cell) { return x[cell]; }));
    q = quantized.codes;
    scale = per_row([&](int half) { return quantized.step[half] * (kLog2E * kInverseRootOfDim<kDim>); });
  }

  SLA2_DEVICE void fetch(Stage stage, int block) const {
    const Index index = Index{head} * a.problem.shape.key_blocks + block;
    stage.template fetch<Shape::kThreads>(item(a.quantized, index, Stage::kBytes));
  }

  SLA2_DEVICE Strip<kKeyRows> scores(Stage stage) const {
    Strip<kKeyRows> out;
    unrolled<kKeyRows / 16>([&](int group) {
      const Strip<16> products = int8_dot_products(q, stage.keys().from_row(16 * group));
      const auto steps = load_per_column<16>(stage.key_steps() + 4 * 16 * group);
      // Fused with the subtraction of the highest score, this could give a weight above 1, which has no code.
      for_cells<16>([&](Cell cell) { out[in_group(group, cell)] = rounded_product(products[cell], steps[cell]); });
    });
    return out;
  }

  SLA2_DEVICE void add(Strip<kDim>& sums, const Strip<kKeyRows>& weights, PerRow gain, Stage stage) const {
    const auto codes = to_8_bits<kKeyRows>(
        [&](Cell cell) { return weights[cell] * kWeightRange; },
        [](std::array<float, 4> four) { return kMode == Quantization::kInt8 ? to_int8(four) : to_e4m3(four); });
    unrolled<kDim / 16>([&](int group) {
      const auto values = stage.values().from_row(16 * group);
      const Strip<16> products =
          kMode == Quantization::kInt8 ? int8_dot_products(codes, values) : e4m3_dot_products(codes, values);
      for_cells<16>([&](Cell cell) { sums[in_group(group, cell)] += products[cell] * gain[cell]; });
    });
  }

  SLA2_DEVICE void finish(Strip<kDim>& sums) const {
    const auto steps = load_per_column<kDim>(item(a.value_steps, head, kDim));
    for_cells<kDim>([&](Cell cell) { sums[cell] *= steps[cell] * (1 / kWeightRange); });
  }

  SLA2_DEVICE PerRow excess() const { return {}; }
};

template <class Arithmetic>
struct SparseForward : Arithmetic::Shape {
  static constexpr int kDim = Arithmetic::kDim;
  static constexpr int kParts = kStripsOfQueries / SparseForward::kWarps;
  using Stage = typename Arithmetic::Stage;

  static SLA2_DEVICE void run(const ForwardArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place start = block_start(block_index(), shape.query_blocks * kParts, kQueryRows / kParts);
    if (start.token >= shape.tokens) return;
    const Place place = start.strip();
    const List kept = list_at(a.problem.kept, block_index() / kParts);
    const Arithmetic queries(a, place);
    const PerRow scale = queries.scale;

    Strip<kDim> sums{};
    PerRow top{{-kInfinity, -kInfinity}};
    PerRow total{};  // of this lane's columns
    const auto fetch = [&](int i, Shared stage) { queries.fetch(Stage{stage}, kept[i]); };
    pipeline<Stage::kBytes>(kept.count, fetch, [&](int i, Shared stage) {
      Strip<kKeyRows> x = queries.scores(Stage{stage});
      mask_padding(x, shape.tokens - kept[i] * kKeyRows);
      const PerRow block_top = along_rows<kKeyRows, Maximum>([&](Cell cell) { return x[cell]; });
      const PerRow new_top = per_row([&](int half) { return fmaxf(top[half], block_top[half]); });
      const auto weight_of = [&](PerRow score) {
        return per_row([&](int half) { return power_of_two((score[half] - new_top[half]) * scale[half]); });
      };
      const PerRow decay = weight_of(top);
      const PerRow origin = Arithmetic::kWeighsPerBlock ? block_top : new_top;
      const PerRow gain = Arithmetic::kWeighsPerBlock ? weight_of(block_top) : PerRow{{1, 1}};
      PerRow block_total{};
      for_cells<kKeyRows>([&](Cell cell) {
        x[cell] = power_of_two((x[cell] - origin[cell]) * scale[cell]);
        block_total[cell] += x[cell];
      });
      total = per_row([&](int half) { return total[half] * decay[half] + block_total[half] * gain[half]; });
      top = new_top;
      // Few of the later blocks hold a new highest score.
      if (decay[0] != 1 || decay[1] != 1) for_cells<kDim>([&](Cell cell) { sums[cell] *= decay[cell]; });
      queries.add(sums, x, gain, Stage{stage});
    });

    total = over_quad<Sum>(total);
    queries.finish(sums);
    const PerRow inverse = per_row([&](int half) { return 1 / total[half]; });
    store_strip<kDim>(place.in(a.values, shape, kDim), [&](Cell cell) { return sums[cell] * inverse[cell]; });
    const PerRow excess = queries.excess();
    const auto out = place.in(a.log_sum_exp, shape, 1);
    store_per_row(out.first, per_row([&](int half) {
                    return (top[half] - excess[half]) * scale[half] * kLn2 + logf(total[half]);
                  }),
                  out.count);
  }
};

}  // namespace sla2::kernels::cuda
