#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <numeric>
#include <random>

#include "kernels/composed/backend.h"
#include "tests/kernels/harness.h"

namespace sla2::kernels::testing {
namespace {

/// Lists of any length and order, with nonsense in the places that are not used.
Routing random_routing(const Problem& problem, std::mt19937& random) {
  const int64_t available = key_blocks(problem.q.size(2));
  const std::vector<int64_t> rows = {problem.q.size(0), problem.q.size(1), query_blocks(problem.q.size(2))};
  std::vector<int32_t> blocks;
  std::vector<int32_t> counts;
  while (std::ssize(counts) < c10::multiply_integers(rows)) {
    std::vector<int32_t> row(available);
    std::iota(row.begin(), row.end(), 0);
    std::ranges::shuffle(row, random);
    counts.push_back(static_cast<int32_t>(1 + random() % available));
    std::fill(row.begin() + counts.back(), row.end(), -12345);
    blocks.insert(blocks.end(), row.begin(), row.end());
  }
  return {at::tensor(blocks, at::kInt).view({rows[0], rows[1], rows[2], available}),
          at::tensor(counts, at::kInt).view(rows)};
}

TEST_P(EveryBackend, MatchesTheDefinitionOnRandomShapes) {
  constexpr std::array kTypes = {at::kFloat, at::kBFloat16, at::kHalf};
  for (unsigned seed = 0; seed < 12; ++seed) {
    std::mt19937 random(seed);
    const auto up_to = [&](int64_t most) { return static_cast<int64_t>(1 + random() % most); };
    const at::ScalarType type = type_or(kTypes[seed % 3]);
    const int64_t tokens = up_to(420);
    const int64_t batch = up_to(2);
    const Problem problem = random_problem(tokens, seed % 4 == 0 ? 128 : 64, type, batch, up_to(4 - batch));
    SCOPED_TRACE(c10::str("seed ", seed, ": ", problem.q.sizes(), " in ", type));

    const int64_t keep = up_to(key_blocks(tokens));
    EXPECT_TRUE(route(problem, keep).blocks.equal(defined_routing(problem, keep)));
    const Routing routing = random_routing(problem, random);
    const Results expected = defined_results(problem, routing);
    const Results actual = run(problem, routing);
    expect_close(actual, expected);
    for (const at::Tensor& x : {actual.out, actual.d_q, actual.d_k, actual.d_v}) EXPECT_EQ(x.scalar_type(), type);
    const Quantization mode = kModes[1 + seed % 2];
    EXPECT_LE(relative_error(output(problem, routing, mode), expected.out), output_tolerance(type, mode));
  }
}

TEST_P(EveryBackend, RoutesALongSequence) {
  // More than 64 blocks of each kind, which is what the tuned router takes at a time.
  const Problem problem = gaussian(8400, 64);
  EXPECT_TRUE(route(problem, 7).blocks.equal(defined_routing(problem, 7)));
}

TEST_P(EveryBackend, MatchesTheDefinitionWhenFewBlocksAreKept) {
  const Problem problem = gaussian(900, 64);
  const Routing routing = route(problem, 2);
  expect_close(run(problem, routing), defined_results(problem, routing));
}

TEST_P(EveryBackend, StaysAccurateWhenTheKeptBlockHoldsNearlyAllLinearWeight) {
  // The other blocks' share is then below the rounding of the total, so it cannot be had by subtraction.
  const Problem problem = gaussian(256, 64);
  problem.q.select(3, 3) += 40;
  problem.k.narrow(2, 0, kKeyBlock).select(3, 3) += 40;
  const Routing routing = whole_routing(at::zeros({1, 1, 2, 1}, at::kInt));
  EXPECT_LE(relative_error(output(problem, routing, Quantization::kNone), defined_results(problem, routing).out),
            std::max(1e-4, tolerance(type())));
}

TEST_P(EveryBackend, LeavesNoRoundingOfTheKeptBlocksInTheLinearBranch) {
  // The kept blocks are few and light enough to be subtracted from the total, and their values are far larger.
  const Problem problem = gaussian(8 * kKeyBlock, 64);
  problem.v.narrow(2, 0, 3 * kKeyBlock).add_(30);
  problem.alpha_logit.fill_(-30);
  const Routing routing = whole_routing(at::arange(3, at::kInt).expand({1, 1, 4, 3}));
  EXPECT_LE(relative_error(output(problem, routing, Quantization::kNone), defined_results(problem, routing).out),
            std::max(2e-4, 2 * tolerance(type())));
}

TEST_P(EveryBackend, GivesTheSameBitsInOneStepAsInTwo) {
  const Problem problem = gaussian(200, 64, 1, 2);
  const Inputs inputs = inputs_of(backend(), problem, route(problem, 2));
  for (const Quantization mode : kModes) {
    const at::Tensor sparse = backend().sparse(inputs, mode).values;
    poison_scratch_memory();
    const at::Tensor out = backend().mix(inputs, sparse, problem.alpha_logit);
    const MixedOutput kept = backend().forward(inputs, problem.alpha_logit, mode, /*keep_sparse=*/true);
    EXPECT_TRUE(kept.sparse.equal(sparse) && kept.out.equal(out)) << quantization_name(mode);
    EXPECT_TRUE(output(problem, inputs.routing, mode).equal(out)) << quantization_name(mode);
  }
}

TEST_P(EveryBackend, GivesTheLogSumExpOfTheKeptScores) {
  const Problem problem = gaussian(200, 64, 1, 2);
  const Routing routing = route(problem, 2);
  const at::Tensor expected =
      defined_scores(problem.q.to(at::kDouble), problem.k.to(at::kDouble), routing).logsumexp(3);
  for (const Quantization mode : kModes) {
    const at::Tensor actual = backend().sparse(inputs_of(backend(), problem, routing), mode).log_sum_exp;
    EXPECT_LE(relative_error(actual, expected), mode == Quantization::kNone ? 1e-6 : 2e-3);
  }
}

/// Compares both results of a branch, and the gradients that flow back from both, with softmax(scores(q, k)) v.
void expect_softmax(const std::array<at::Tensor, 3>& qkv, const auto& scores, const SparseOutput& actual,
                    const auto& backward, double (*allowed_error)(double)) {
  const at::Tensor d_values = qkv[0].flip(2).to(at::kFloat);
  const SparseOutput grad{d_values, 8 * d_values.select(3, 0) + 4};
  const auto defined_in = [&](at::ScalarType type) {
    std::array<at::Tensor, 3> x;
    std::ranges::transform(qkv, x.begin(),
                           [&](const at::Tensor& given) { return given.to(type).clone().requires_grad_(); });
    const at::Tensor dense = scores(x[0], x[1]).to(type);
    const SparseOutput out{dense.softmax(3).matmul(x[2]), dense.logsumexp(3)};
    ((out.values * grad.values).sum() + (out.log_sum_exp * grad.log_sum_exp).sum()).backward();
    return std::array{out.values, out.log_sum_exp, x[0].grad(), x[1].grad(), x[2].grad()};
  };
  const std::array expected = defined_in(at::kDouble);
  const std::array plain = defined_in(qkv[0].scalar_type());
  const Gradients d = backward(grad);
  const std::array results{actual.values, actual.log_sum_exp, d.q, d.k, d.v};
  for (size_t i = 0; i < results.size(); ++i) {
    EXPECT_LE(relative_error(results[i], expected[i]), allowed_error(relative_error(plain[i], expected[i]))) << i;
  }
}

TEST_P(EveryBackend, TakesGradientsFromBothResultsOfTheSparseBranch) {
  for (const int64_t dim : {64, 128}) {
    const Problem problem = gaussian(270, dim, 1, 128 / dim);
    // With a mean in the queries, the log-sum-exp gives the keys' gradient one too, which smoothing takes out.
    problem.q.add_(0.5);
    problem.k.add_(1);
    const Inputs inputs = inputs_of(backend(), problem, route(problem, 2));
    expect_softmax(
        {problem.q, problem.k, problem.v},
        [&](const at::Tensor& q, const at::Tensor& k) { return defined_scores(q, k, inputs.routing); },
        backend().sparse(inputs, Quantization::kNone),
        [&](const SparseOutput& grad) { return backend().sparse_backward(inputs, grad); }, allowed_error);
  }
}

TEST_P(EveryBackend, AttendsToAFewKeysWithABias) {
  for (const int64_t keys : {5, 140}) {
    const at::Tensor q = gaussian(270, 64, 2, 1).q;
    const Problem few = random_problem(keys, 64, at::kFloat, 2, 1);
    const at::Tensor bias = few.q.narrow(3, 0, 3).mT();
    // A first tile of keys that has no weight at all.
    if (keys > kKeyBlock) bias.select(2, 1).narrow(2, 0, kKeyBlock).fill_(-1e30);
    const BiasedInputs inputs{q, few.k + 1, few.v, bias};
    const at::Tensor by_query = bias.repeat_interleave(kQueryBlock, 2).narrow(2, 0, 270);
    expect_softmax(
        {q, inputs.k, inputs.v},
        [&](const at::Tensor& x, const at::Tensor& k) { return x.matmul(k.mT()) / 8 + by_query; },
        backend().biased(inputs), [&](const SparseOutput& grad) { return backend().biased_backward(inputs, grad); },
        allowed_error);
  }
}

// The operator's tests hold composed's tail to the definition.
TEST_P(EveryBackend, MixesInTheCentroidsAsComposedDoes) {
  // The last keeps every block, and so has no tail.
  for (const auto& [tokens, dim, keep] : {std::tuple{330, 128, 2}, {200, 64, 1}, {70, 64, 2}}) {
    SCOPED_TRACE(tokens);
    const Problem problem = gaussian(tokens, dim, 1, 2);
    problem.q.add_(0.5);
    problem.k.add_(1);
    const Routing routing = route(problem, keep);
    expect_close(results_with_centroids(backend(), problem, routing),
                 results_with_centroids(composed::backend(), problem, routing), 2 * tolerance(type()));
  }
}

TEST_P(EveryBackend, RoundsAsComposedDoes) {
  const Problem plain = gaussian(200, 128);
  // Codes at the ends of their range and of one sign, which is where 16-bit sums of pairs would saturate.
  Problem extreme = plain;
  extreme.q = at::full_like(plain.q, 0.02);
  extreme.k = plain.k.narrow(3, 0, 1).expand_as(plain.k) + plain.k / 100;
  extreme.v = plain.v.narrow(3, 0, 1).sign().expand_as(plain.v);
  for (const Problem& problem : {plain, extreme}) {
    const Inputs inputs = inputs_of(backend(), problem, route(problem, 3));
    for (const Quantization mode : {Quantization::kInt8, Quantization::kFp8}) {
      // Quantizing changes the result by 1e-2 or more. This allows a few codes to fall the other way.
      EXPECT_LE(relative_error(backend().sparse(inputs, mode).values, composed::backend().sparse(inputs, mode).values),
                1e-3);
    }
  }
}

TEST_P(EveryBackend, RoundsValuesAndSumsAsEachModeSays) {
  // All weights are 1. One value is 1, which sets the scale, and 63 are 0.3.
  Problem problem = gaussian(64, 64);
  problem.q.zero_();
  problem.v.fill_(0.3).select(2, 0).fill_(1);
  const auto expect_output = [&](Quantization mode, double value) {
    const at::Tensor actual = backend().sparse(inputs_of(backend(), problem, route(problem, 1)), mode).values;
    EXPECT_LE(relative_error(actual, at::full_like(actual, value)), 1e-6);
  };
  // 0.3 * 127 rounds to 38.
  expect_output(Quantization::kInt8, (127 + 63 * 38) / (64 * 127.0));
  // 0.3 * 2.25 rounds to 0.6875. The first 32 keys sum to 10,556, which float16 rounds to 10,560.
  expect_output(Quantization::kFp8, (10'560 + 32 * 448 * 0.6875) / (64 * 448 * 2.25));
}

TEST_P(EveryBackend, StaysFiniteWhenALaterBlockScoresFarLower) {
  // The second block's weights are 2^-900 of the first's, and the third's are as large again.
  const Problem problem = gaussian(3 * kKeyBlock, 64);
  problem.q.fill_(1);
  problem.k.zero_().narrow(2, kKeyBlock, kKeyBlock).fill_(-80);
  const Inputs inputs = inputs_of(backend(), problem, route(problem, 3));
  const at::Tensor v = problem.v.to(at::kDouble);
  const at::Tensor mean = at::cat({v.narrow(2, 0, kKeyBlock), v.narrow(2, 2 * kKeyBlock, kKeyBlock)}, 2).mean(2, true);
  EXPECT_LE(relative_error(backend().sparse(inputs, Quantization::kInt8).values, mean.expand_as(v)), 0.02);
}

TEST_P(EveryBackend, KeepsQuantizationOutOfTheGradientsOfItsInputs) {
  // Sharp scores, on which anything taken from the quantized pass would spoil the gradients.
  Problem problem = gaussian(200, 64);
  problem.q *= 8;
  problem.k *= 8;
  const Routing routing = route(problem, 2);
  const Results exact = run(problem, routing);
  const Results quantized = run(problem, routing, Quantization::kInt8);
  EXPECT_TRUE(quantized.d_q.equal(exact.d_q) && quantized.d_k.equal(exact.d_k) && quantized.d_v.equal(exact.d_v));
  // alpha weighs the output that was really given.
  EXPECT_FALSE(quantized.d_alpha_logit.equal(exact.d_alpha_logit));
}

TEST_P(EveryBackend, LetsANanThrough) {
  for (const auto member : {&Problem::q, &Problem::k, &Problem::v}) {
    for (const Quantization mode : kModes) {
      const Problem problem = random_problem(70, 64, type_or(at::kBFloat16));
      (problem.*member)[0][0][3][7] = std::numeric_limits<float>::quiet_NaN();
      EXPECT_TRUE(output(problem, route(problem, 2), mode)[0][0][3][7].isnan().item<bool>()) << quantization_name(mode);
    }
  }
}

TEST_P(EveryBackend, DoesNotDependOnTheNumberOfThreads) {
  // Three heads on two threads are shared out both ways: one each, and then one together.
  const Problem problem = gaussian(520, 64, 1, 3);
  const int threads = at::get_num_threads();
  at::set_num_threads(1);
  const Routing routing = route(problem, 3);
  const Results alone = run(problem, routing, Quantization::kInt8);
  for (const int others : {2, 5}) {
    at::set_num_threads(others);
    EXPECT_TRUE(route(problem, 3).blocks.equal(routing.blocks));
    const Results together = run(problem, routing, Quantization::kInt8);
    // ATen's products make no such promise.
    if (&backend() == &composed::backend()) {
      expect_close(together, alone, 1e-3);
    } else {
      expect_identical(together, alone);
    }
  }
  at::set_num_threads(threads);
}

}  // namespace
}  // namespace sla2::kernels::testing
