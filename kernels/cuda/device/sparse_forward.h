#pragma once

#include "kernels/cuda/device/mix.h"
#include "kernels/cuda/device/quantize.h"
#include "kernels/cuda/device/softmax.h"

// The sparse branch, in one pass over the kept blocks, and then its mix with the linear one. A warp has kStrips strips
// of queries, and keeps their scores and their sums in registers.
//
// Each kind of arithmetic is a class that holds the warp's queries and provides:
//   scores(stage)             numbers whose product with scale(strip) is the score, in powers of two
//   encode(weights)           a strip's weights, as add() takes them
//   add(softmaxes, ...)       adds the weighted values, with each strip's SumFactors
//   kWeighsPerBlock           as RunningSoftmax::weigh takes it
//   finish(sums)              undoes the scales of the codes
//   excess()                  what the scores have over those against smoothed keys

namespace sla2::kernels::cuda {

/// The keys are not smoothed here, since that would round them a second time. It would change no weight.
///
/// A warp has one strip. Two would need the queries in shared memory, which would leave most GPUs room for four warps.
template <int kHeadDim, Element kElement>
struct SixteenBits {
  static constexpr int kDim = kHeadDim;
  static constexpr int kStrips = 1;
  using Stage = KeyStage<kDim>;
  using Shape = KernelOf<ForwardArguments, kStripsOfQueries, 2 * Stage::kBytes>;
  using Weights = Operand<kKeyRows / 16>;
  static constexpr bool kWeighsPerBlock = false;

  const ForwardArguments& a;
  int head;
  Operand<kDim / 16> q;

  SLA2_DEVICE SixteenBits(const ForwardArguments& arguments, Place place)
      : a(arguments), head(place.head), q(load_operand<kDim>(place.in(a.problem.q, a.problem.shape))) {}

  SLA2_DEVICE void fetch(Stage stage, int block) const {
    stage.template fetch<Shape::kThreads>(a.problem, head, block);
  }

  SLA2_DEVICE std::array<Strip<kKeyRows>, 1> scores(Stage stage) const {
    return {dot_products<kElement, kKeyRows>(steps_of(q), stage.keys())};
  }

  static SLA2_DEVICE PerRow scale(int /*strip*/) { return {{kScoreScale<kDim>, kScoreScale<kDim>}}; }

  static SLA2_DEVICE Weights encode(const Strip<kKeyRows>& weights) { return to_16_bits(kElement, weights); }

  static SLA2_DEVICE void add(std::array<RunningSoftmax<kDim>, 1>& softmaxes, const std::array<Weights, 1>& weights,
                              const std::array<SumFactors, 1>& factors, Stage stage) {
    softmaxes[0].sums.multiply(factors[0].decay);
    add_product<kElement>(softmaxes[0].sums, weights[0], stage.values());
  }

  SLA2_DEVICE void finish(Strip<kDim>& /*sums*/) const {}

  SLA2_DEVICE PerRow excess() const {
    const Strip<kDim> x = to_floats<kDim>(kElement, q);
    const auto mean = load_per_column<kDim>(item(a.problem.key_mean, head, kDim));
    return along_rows<kDim, Sum>([&](Cell cell) { return x[cell] * mean[cell]; });
  }
};

/// A warp has two strips, which share each load of keys and values. That leaves no registers for the queries and their
/// scales, which lie behind the stages. Two thread blocks fit a multiprocessor and drift apart, so that one's softmax
/// runs beside the other's products.
template <int kHeadDim, Quantization kMode>
struct EightBits {
  static constexpr int kDim = kHeadDim;
  static constexpr int kStrips = 2;
  using Stage = QuantizedStage<kDim>;
  using Queries = CodeTile<kQueryRows, kDim>;
  static constexpr Shared kScales = 2 * Stage::kBytes + Queries::kBytes;
  using Shape = KernelOf<ForwardArguments, kStripsOfQueries / kStrips, kScales + 4 * kQueryRows, 2>;
  using Weights = Operand<kKeyRows / 32>;
  static constexpr bool kWeighsPerBlock = kMode == Quantization::kInt8;
  static constexpr float kWeightRange = kMode == Quantization::kInt8 ? kInt8Range : kFp8WeightRange;
  static_assert(kFp8KeysPerSum == 32, "one step of a product");

  const ForwardArguments& a;
  int head;

  static SLA2_DEVICE int first_row(int strip) { return (warp() * kStrips + strip) * kStripRows; }
  static SLA2_DEVICE Queries queries(int strip) { return Queries{2 * Stage::kBytes}.from_row(first_row(strip)); }
  static SLA2_DEVICE Shared scale_at(int strip, int half) {
    return kScales + 4 * (first_row(strip) + row_of_half(half));
  }

  SLA2_DEVICE EightBits(const ForwardArguments& arguments, Place place) : a(arguments), head(place.head) {
    unrolled<kStrips>([&](int strip) {
      const auto x = load_strip<kDim>(a.problem.shape.element, place.strip(strip).in(a.problem.q, a.problem.shape));
      const auto quantized = quantize(x, along_rows<kDim, Magnitude>([&](Cell cell) { return x[cell]; }));
      queries(strip).store(quantized.codes);
      unrolled<2>([&](int half) {
        if (place_in_quad() == 0) store_shared(scale_at(strip, half), quantized.step[half] * kScoreScale<kDim>);
      });
    });
  }

  SLA2_DEVICE void fetch(Stage stage, int block) const {
    const Index index = Index{head} * a.problem.shape.key_blocks + block;
    stage.template fetch<Shape::kThreads>(item(a.quantized, index, Stage::kBytes));
  }

  static SLA2_DEVICE std::array<Strip<kKeyRows>, kStrips> scores(Stage stage) {
    auto x = int8_dot_products<kStrips, kKeyRows>(
        [](int strip, int step) { return queries(strip).as_left_factor(step); }, stage.keys());
    const auto steps = load_per_column<kKeyRows>(stage.key_steps());
    unrolled<kStrips>([&](int strip) {
      // Fused with the subtraction of the highest score, this could give a weight above 1, which has no code.
      for_cells<kKeyRows>([&](Cell cell) { x[strip][cell] = rounded_product(x[strip][cell], steps[cell]); });
    });
    return x;
  }

  static SLA2_DEVICE PerRow scale(int strip) {
    return per_row([&](int half) { return load_shared(scale_at(strip, half)); });
  }

  static SLA2_DEVICE Weights encode(const Strip<kKeyRows>& weights) {
    return to_8_bits<kKeyRows>(
        [&](Cell cell) { return weights[cell] * kWeightRange; },
        [](std::array<float, 4> four) { return kMode == Quantization::kInt8 ? to_int8(four) : to_e4m3(four); });
  }

  static SLA2_DEVICE void add(std::array<RunningSoftmax<kDim>, kStrips>& softmaxes,
                              const std::array<Weights, kStrips>& weights,
                              const std::array<SumFactors, kStrips>& factors, Stage stage) {
    const auto left = [&](int strip, int step) { return weights[strip][step]; };
    unrolled_apart<kDim / 16>([&](int group) {
      const auto values = stage.values().from_row(16 * group);
      const auto products = kMode == Quantization::kInt8 ? int8_dot_products<kStrips, 16>(left, values)
                                                         : e4m3_dot_products<kStrips>(left, values);
      unrolled<kStrips>([&](int strip) {
        for_cells<16>([&](Cell cell) {
          float& sum = softmaxes[strip].sums[in_group(group, cell)];
          sum = sum * factors[strip].decay[cell] + products[strip][cell] * factors[strip].gain[cell];
        });
      });
    });
  }

  SLA2_DEVICE void finish(Strip<kDim>& sums) const {
    const auto steps = load_per_column<kDim>(item(a.value_steps, head, kDim));
    for_cells<kDim>([&](Cell cell) { sums[cell] *= steps[cell] * (1 / kWeightRange); });
  }

  static SLA2_DEVICE PerRow excess() { return {}; }
};

template <class Arithmetic>
struct SparseForward : Arithmetic::Shape {
  static constexpr int kDim = Arithmetic::kDim;
  static constexpr int kStrips = Arithmetic::kStrips;
  using Stage = typename Arithmetic::Stage;
  static_assert(State<kDim, 1>::kBytes <= SparseForward::kSharedBytes);

  static SLA2_DEVICE void run(const ForwardArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip(warp() * kStrips);
    const List kept = list_at(a.problem.kept, block_index());
    const Arithmetic queries(a, place);

    std::array<RunningSoftmax<kDim>, kStrips> softmaxes;
    const auto fetch = [&](int i, Shared stage) { queries.fetch(Stage{stage}, kept[i]); };
    pipeline<Stage::kBytes>(kept.count, fetch, [&](int i, Shared stage) {
      const int present = shape.tokens - kept[i] * kKeyRows;
      auto x = queries.scores(Stage{stage});
      std::array<typename Arithmetic::Weights, kStrips> weights;
      std::array<SumFactors, kStrips> factors;
      unrolled<kStrips>([&](int strip) {
        mask_padding(x[strip], present);
        factors[strip] =
            softmaxes[strip].template weigh<Arithmetic::kWeighsPerBlock>(x[strip], Arithmetic::scale(strip));
        weights[strip] = Arithmetic::encode(x[strip]);
      });
      Arithmetic::add(softmaxes, weights, factors, Stage{stage});
    });

    unrolled<kStrips>([&](int strip) {
      RunningSoftmax<kDim>& softmax = softmaxes[strip];
      queries.finish(softmax.sums);
      softmax.finish();
      if (a.values != nullptr) softmax.store_values(place.strip(strip).in(a.values, shape, kDim));
      if (a.log_sum_exp == nullptr) return;
      softmax.store_log_sum_exp(place.strip(strip).in(a.log_sum_exp, shape, 1), Arithmetic::scale(strip),
                                queries.excess());
    });
    if (a.out == nullptr) return;
    // The state takes the place of the stages, which other warps may still be reading.
    barrier();
    State<kDim, 1>::template sum<SparseForward::kWarps>(a.mix.states);
    unrolled<kStrips>(
        [&](int strip) { store_mix(a.problem, a.mix, place.strip(strip), softmaxes[strip].sums, a.out); });
  }
};

}  // namespace sla2::kernels::cuda
