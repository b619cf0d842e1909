#pragma once

#include "kernels/cuda/device/softmax.h"
#include "kernels/cuda/device/softmax_backward.h"

// Attention over a few keys with a bias, which is the centroid tail. The keys and values come in float32 and go through
// the products in two parts of 16 bits, so that the results are as accurate as the sparse branch's. A score here
// includes its bias and its division by sqrt(dim).

namespace sla2::kernels::cuda {

/// The keys or the values from `first` on, with both parts of each.
template <int kDim>
SLA2_DEVICE Rows<const uint16_t> rows_of_parts(const BiasedProblem& problem, const uint16_t* x, int head, int first) {
  return {item(x, Index{head} * problem.keys + first, Index{2} * kDim), Index{2} * kDim, problem.keys - first};
}

/// The bias of a key for a query block, which is counted through all heads. Keys that are padding have no weight.
SLA2_DEVICE float load_bias(const BiasedProblem& problem, int query_block, int key) {
  return key < problem.keys ? load_number(item(problem.bias, query_block, problem.keys) + key) : -kInfinity;
}

/// The keys of a stage.
inline constexpr int kBiasedKeys = 32;

template <int kDim>
using BiasedStage = KeyStage<kDim, kBiasedKeys, 2>;

/// For a thread block that owns a query block, calls use(stage, first, adjust) for each kKeys keys, which are those of
/// the stage from `first` on. adjust(x) turns their dot products with the queries into scores.
template <int kDim, int kKeys, class Use>
SLA2_DEVICE void for_biased_keys(const BiasedProblem& problem, int head, Use use) {
  using Stage = BiasedStage<kDim>;
  const auto fetch = [&](int i, Shared stage) {
    Stage{stage}.template fetch<kStripsOfQueries * kLanes>(
        rows_of_parts<kDim>(problem, problem.k, head, i * kBiasedKeys),
        rows_of_parts<kDim>(problem, problem.v, head, i * kBiasedKeys));
  };
  pipeline<Stage::kBytes>(divide_up(problem.keys, kBiasedKeys), fetch, [&](int i, Shared stage) {
    SLA2_DO_NOT_UNROLL
    for (int first = 0; first < kBiasedKeys && i * kBiasedKeys + first < problem.keys; first += kKeys) {
      PerColumn<kKeys> bias;
      unrolled<kKeys / 4>([&](int j) {
        bias.pairs[j / 2][j % 2] =
            load_bias(problem, block_index(), i * kBiasedKeys + first + Cell{j / 2, j % 2}.column());
      });
      use(Stage{stage}, first, [&](Strip<kKeys>& x) {
        for_cells<kKeys>([&](Cell cell) { x[cell] = x[cell] * kInverseRootOfDim<kDim> + bias[cell]; });
      });
    }
  });
}

template <int kDim, Element kElement>
struct BiasedForward : KernelOf<BiasedForwardArguments, kStripsOfQueries, 2 * BiasedStage<kDim>::kBytes> {
  using Stage = BiasedStage<kDim>;

  static SLA2_DEVICE void run(const BiasedForwardArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place place = block_start(block_index(), shape.query_blocks, kQueryRows).strip();
    const auto q = load_operand<kDim>(place.in(a.problem.q, shape));
    const PerRow scale{{kLog2E, kLog2E}};
    RunningSoftmax<kDim> softmax;
    for_biased_keys<kDim, kBiasedKeys>(a.problem, place.head, [&](Stage stage, int /*first*/, auto adjust) {
      Strip<kBiasedKeys> x = dot_products<kElement, kBiasedKeys>(steps_of(q), stage.keys());
      adjust(x);
      softmax.sums.multiply(softmax.template weigh</*kPerBlock=*/false>(x, scale).decay);
      Stage::template add_weighted<kElement>(softmax.sums, to_16_bits(kElement, x), stage.values());
    });
    softmax.finish();
    softmax.store_values(place.in(a.values, shape, kDim));
    softmax.store_log_sum_exp(place.in(a.log_sum_exp, shape, 1), scale, /*excess=*/{});
  }
};

template <int kDim, Element kElement>
struct BiasedQueryBackward
    : KernelOf<BiasedQueryArguments, kStripsOfQueries, QueryGradient<kDim, kElement, BiasedStage<kDim>>::kSharedBytes> {
  using Stage = BiasedStage<kDim>;

  static SLA2_DEVICE void run(const BiasedQueryArguments& a) {
    const Shape& shape = a.problem.shape;
    const Place start = block_start(block_index(), shape.query_blocks, kQueryRows);
    QueryGradient<kDim, kElement, Stage> gradient(a.problem.q, a.upstream, shape, start, kLog2E);
    for_biased_keys<kDim, kKeysAtOnce>(
        a.problem, start.head, [&](Stage stage, int first, auto adjust) { gradient.add(stage, first, adjust); });
    gradient.finish(a.upstream, /*shares=*/{{1, 1}});
    store_strip<kDim>(kElement, start.strip().in(a.d_q, shape, kDim), [&](Cell cell) { return gradient.d_q(cell); });
  }
};

/// Every query block reaches every key, and the keys are too few to fill a GPU, so a thread block takes only a run of
/// the query blocks. The two parts of its keys, and then those of its values, lie behind the stages.
template <int kDim, Element kElement>
struct BiasedKeyBackward
    : KernelOf<BiasedKeyArguments, kStripsOfKeys, 2 * QueryStage<kDim>::kBytes + 4 * Tile<kKeyRows, 2 * kDim>::kBytes> {
  using Tokens = typename QueryStage<kDim>::Tokens;
  using Part = Tile<kKeyRows, 2 * kDim>;

  static SLA2_DEVICE Part part(int number) { return {2 * QueryStage<kDim>::kBytes + number * Part::kBytes}; }

  static SLA2_DEVICE Strip<16> dot_products_of_parts(int first, Tokens tokens) {
    Strip<16> x{};
    unrolled<2>(
        [&](int i) { add_dot_products<kElement>(x, steps_of(part(first + i).from_row(warp() * kStripRows)), tokens); });
    return x;
  }

  struct Keys {
    static constexpr float kScale = kLog2E;

    const BiasedProblem& problem;
    Place strip;
    int first_block;

    SLA2_DEVICE int query_block(int i) const { return first_block + i; }

    SLA2_DEVICE Strip<16> scores(int i, Tokens queries) const {
      const int block = strip.head * problem.shape.query_blocks + query_block(i);
      const PerRow bias = per_row([&](int half) { return load_bias(problem, block, strip.token + row_of_half(half)); });
      Strip<16> x = dot_products_of_parts(0, queries);
      for_cells<16>([&](Cell cell) { x[cell] = x[cell] * kInverseRootOfDim<kDim> + bias[cell]; });
      return x;
    }

    static SLA2_DEVICE Strip<16> d_weights(Tokens grads) { return dot_products_of_parts(2, grads); }
  };

  static SLA2_DEVICE void run(const BiasedKeyArguments& a) {
    const BiasedProblem& problem = a.problem;
    const int key_blocks = divide_up(problem.keys, kKeyRows);
    const int run = block_index() / key_blocks;
    const Place start{run / a.runs, block_index() % key_blocks * kKeyRows};
    unrolled<4>([&](int i) {
      const auto rows = rows_of_parts<kDim>(problem, i < 2 ? problem.k : problem.v, start.head, start.token);
      part(i).template fetch<BiasedKeyBackward::kThreads>(rows.from_column(i % 2 * kDim));
    });
    const int first = run % a.runs * a.blocks_per_run;
    const int left = problem.shape.query_blocks - first;
    const Place strip = start.strip();
    KeyGradients<kDim, kElement> d;
    d.add(problem.q, a.upstream, problem.shape, start.head, left < a.blocks_per_run ? left : a.blocks_per_run,
          Keys{problem, strip, first});

    const auto rows_in = [&](float* x) {
      return Rows<float>{item(x, Index{run} * problem.keys + strip.token, kDim), kDim, problem.keys - strip.token};
    };
    store_strip<kDim>(rows_in(a.d_k), [&](Cell cell) { return d.d_k[cell] * kInverseRootOfDim<kDim>; });
    store_strip<kDim>(rows_in(a.d_v), [&](Cell cell) { return d.d_v[cell]; });
  }
};

}  // namespace sla2::kernels::cuda
