#include <ATen/ATen.h>
#include <gmock/gmock.h>
#include <torch/csrc/autograd/graph_task.h>

#include <cmath>

#include "kernels/blocks.h"
#include "kernels/methods/methods.h"
#include "worker/engine/calibration/allocation.h"
#include "worker/engine/calibration/router_trial.h"
#include "worker/engine/calibration/sampled_error.h"
#include "worker/engine/calibration/soft_top_k.h"

namespace sla2::calibration {
namespace {

const training::Key kKey(3, training::Purpose::kQueries);

at::Tensor draw(uint64_t index, at::IntArrayRef shape) { return kKey[index].normal(shape).to(at::kDouble); }

double distance(const at::Tensor& actual, const at::Tensor& expected) {
  return ((actual - expected).norm() / expected.norm()).item<double>();
}

TEST(SoftTopKTest, RowsSumToKeepAndTheGradientMatchesFiniteDifferences) {
  const at::Tensor scores = (0.2 * draw(0, {4, 11})).requires_grad_(true);
  const at::Tensor upstream = draw(1, {4, 11});
  const at::Tensor mask = soft_top_k(scores, 3, 0.1);
  EXPECT_LT((mask.sum(-1) - 3).abs().max().item<double>(), 1e-9);
  (mask * upstream).sum().backward();
  for (const int direction : {2, 3, 4}) {
    const at::Tensor step = 1e-5 * draw(direction, {4, 11});
    const at::Tensor change = soft_top_k(scores + step, 3, 0.1) - soft_top_k(scores - step, 3, 0.1);
    EXPECT_LT(distance(2 * (scores.grad() * step).sum(), (change * upstream).sum()), 1e-5);
  }
}

TEST(SoftTopKTest, StraightThroughIsHardInValueEvenWhenScoresTie) {
  const at::Tensor scores = at::tensor({1.F, 3.F, 2.F, 0.F, 5.F, 5.F, 5.F, 5.F}).view({2, 4}).requires_grad_(true);
  const at::Tensor mask = straight_through_top_k(scores, 2);
  EXPECT_TRUE(mask.equal(at::tensor({0.F, 1.F, 1.F, 0.F, 1.F, 1.F, 0.F, 0.F}).view({2, 4})));
  mask[0][0].backward();
  EXPECT_GT(scores.grad()[0][0].item<double>(), 0);
  EXPECT_TRUE(scores.grad().isfinite().all().item<bool>());
}

TEST(SampleQueriesTest, QueriesLieInTheirOwnBlocks) {
  for (const int64_t tokens : {1, 129, 1000, 32760}) {
    const QuerySample sample = sample_queries(tokens, 64, 16, kKey[tokens]);
    EXPECT_EQ(sample.blocks.size(0), std::min<int64_t>(64, kernels::query_blocks(tokens)));
    EXPECT_TRUE(sample.tokens.floor_divide(128).eq(sample.blocks.unsqueeze(1)).all().item<bool>());
    EXPECT_LT(sample.tokens.max().item<int64_t>(), tokens);
  }
}

// The error with a weight for every pair of tokens. An unkept block's gradient is capped as sampled_errors() caps it.
at::Tensor dense_error(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const Choice& choice) {
  const int64_t tokens = q.size(1);
  const at::Tensor query_block = at::arange(tokens).floor_divide(128);
  const at::Tensor key_block = at::arange(tokens).floor_divide(64);
  const at::Tensor mask = choice.mask.index_select(1, query_block).index_select(2, key_block);
  const at::Tensor smooth = k - k.mean(1, true);
  const at::Tensor weights = (q.matmul(smooth.mT()) / std::sqrt(q.size(2))).softmax(-1);
  at::Tensor kept = weights * mask;
  if (!choice.soft) {
    const at::Tensor block_mass = weights.matmul(key_block.unsqueeze(0).eq(key_block.unsqueeze(1)).to(at::kDouble));
    kept = kept * (std::exp(3) * kept.detach().sum(-1, true) / block_mass).clamp_max(1);
  }
  const at::Tensor rest = q.softmax(-1).matmul(smooth.softmax(-1).mT()) * (1 - mask);
  const at::Tensor alpha = choice.alpha_logit.sigmoid().index_select(1, query_block).unsqueeze(2);
  const at::Tensor mixed = alpha * kept / kept.sum(-1, true) + (1 - alpha) * rest / rest.sum(-1, true);
  return ((mixed - weights).matmul(v).square().sum({1, 2}) / weights.matmul(v).square().sum({1, 2})).mean();
}

class SampledErrorTest : public ::testing::TestWithParam<bool> {};

TEST_P(SampledErrorTest, WithEveryQueryItIsTheDenseErrorInValueAndGradient) {
  // The last query block has 32 tokens and so samples each 4 times. The width makes the work split into pieces.
  constexpr int64_t kTokens = 1056;
  const at::Tensor q = 3 * draw(0, {2, kTokens, 512});
  const at::Tensor k = draw(1, {2, kTokens, 512}) + 2;
  const at::Tensor v = draw(2, {2, kTokens, 512});
  const auto choose = [&](const at::Tensor& scores, const at::Tensor& alpha_logit) {
    return Choice{GetParam() ? soft_top_k(scores, 2, 0.5) : straight_through_top_k(scores, 2), alpha_logit, GetParam()};
  };
  const auto leaf = [](uint64_t index, at::IntArrayRef shape) { return draw(index, shape).requires_grad_(true); };

  const at::Tensor scores = leaf(3, {2, 9, 17});
  const at::Tensor alpha_logit = leaf(4, {2, 9});
  const at::Tensor error =
      sampled_errors(q, k, v, sample_queries(kTokens, 9, 128, kKey), {choose(scores, alpha_logit)})[0];
  error.backward();

  const at::Tensor dense_scores = leaf(3, {2, 9, 17});
  const at::Tensor dense_alpha_logit = leaf(4, {2, 9});
  const at::Tensor expected = dense_error(q, k, v, choose(dense_scores, dense_alpha_logit));
  expected.backward();

  EXPECT_LT(distance(error, expected), 1e-9);
  EXPECT_LT(distance(scores.grad(), dense_scores.grad()), 1e-8);
  EXPECT_LT(distance(alpha_logit.grad(), dense_alpha_logit.grad()), 1e-8);
}

INSTANTIATE_TEST_SUITE_P(HardAndSoft, SampledErrorTest, ::testing::Bool());

// Autograd numbers its calls.
int backward_calls_so_far() {
  int number = 0;
  const at::Tensor x = at::ones({}).requires_grad_(true);
  x.register_hook([&](const at::Tensor&) { number = torch::autograd::get_current_graph_task_id(); });
  (2 * x).backward();
  return number;
}

TEST(SampledErrorsTest, HeadsPiecesAndChoicesShareABackwardPass) {
  const at::Tensor qkv = kKey.normal({3, 8, 1024, 64});
  const Choice choice{soft_top_k(kKey[1].normal({8, 8, 16}).requires_grad_(true), 2, 0.5),
                      at::zeros({8, 8}).requires_grad_(true), true};
  const int before = backward_calls_so_far();
  sampled_errors(qkv[0], qkv[1], qkv[2], sample_queries(1024, 8, 16, kKey), {choice, choice});
  EXPECT_EQ(backward_calls_so_far() - before - 1, 1);
}

TEST(SampledCentroidsTest, ItIsTheOperatorsErrorAndItsGradientMatchesFiniteDifferences) {
  constexpr int64_t kTokens = 416;
  const at::Tensor q = 3 * draw(0, {2, kTokens, 64});
  const at::Tensor k = draw(1, {2, kTokens, 64}) + 2;
  const at::Tensor v = draw(2, {2, kTokens, 64});
  const at::Tensor scores = draw(3, {2, 4, 7}).requires_grad_(true);
  const at::Tensor mixing = draw(4, {2, 2, 1}).requires_grad_(true);
  const auto error_of = [&](const at::Tensor& mask, const at::Tensor& bias_and_gain, bool soft) {
    const at::Tensor per_block = bias_and_gain.expand({2, 2, 4});
    return sampled_errors(q, k, v, sample_queries(kTokens, 4, 128, kKey),
                          {{mask, per_block[0], soft, per_block[1]}})[0];
  };

  const at::Tensor full = (q.matmul(k.mT()) / 8).softmax(-1).matmul(v);
  const auto batch = [](const at::Tensor& x) { return x.to(at::kFloat).unsqueeze(0); };
  for (const int64_t keep : {2, 7}) {
    const kernels::Routing routing =
        kernels::whole_routing(kernels::top_blocks(scores, keep).to(at::kInt).unsqueeze(0));
    const at::Tensor output = kernels::attend_with_centroids(batch(q), batch(k), batch(v), routing, mixing[1].flatten(),
                                                             mixing[0].flatten(), kernels::Quantization::kNone);
    const at::Tensor expected = ((output[0] - full).square().sum({1, 2}) / full.square().sum({1, 2})).mean();
    EXPECT_NEAR(error_of(hard_top_k(scores, keep), mixing, false).item<double>(), expected.item<double>(), 1e-4);
  }

  const auto smooth_error = [&](const at::Tensor& x, const at::Tensor& y) {
    return error_of(soft_top_k(x, 2, 0.5), y, true);
  };
  smooth_error(scores, mixing).backward();
  const at::Tensor step = 1e-5 * draw(5, scores.sizes());
  const at::Tensor turn = 1e-5 * draw(6, mixing.sizes());
  const at::Tensor change = smooth_error(scores + step, mixing + turn) - smooth_error(scores - step, mixing - turn);
  EXPECT_LT(distance(2 * ((scores.grad() * step).sum() + (mixing.grad() * turn).sum()), change), 1e-5);
}

TEST(AllocationTest, NoChoiceWithinTheBudgetHasALowerError) {
  constexpr std::array kKept = {9, 4, 3, 1};
  constexpr int kLayers = 4;
  for (uint64_t seed = 0; seed < 20; ++seed) {
    std::vector<v1::CalibrationReport> levels(kKept.size());
    for (size_t level = 0; level < levels.size(); ++level) {
      levels[level].set_kept_blocks(kKept[level]);
      for (int layer = 0; layer < kLayers; ++layer) {
        levels[level].add_layers()->set_error_after(kKey[seed][level][layer].uniform() / kKept[level]);
      }
    }
    const auto error_of = [&](const std::vector<size_t>& choice) {
      double error = 0;
      int blocks = 0;
      for (int layer = 0; layer < kLayers; ++layer) {
        error += levels[choice[layer]].layers(layer).error_after();
        blocks += kKept[choice[layer]];
      }
      return blocks <= kLayers * 4 ? error : HUGE_VAL;
    };
    double least = HUGE_VAL;
    for (size_t all = 0; all < 256; ++all)
      least = std::min(least, error_of({all % 4, all / 4 % 4, all / 16 % 4, all / 64}));
    EXPECT_DOUBLE_EQ(error_of(allocate_levels(levels, 4)), least) << seed;
  }
}

TEST(RouterTrialTest, EachHeadGetsTheBetterRouter) {
  const model::Grid grid{1, 16, 16};
  const auto top_k = [&] { return model::top_k_router(1, 3, 64, grid, 0.75); };
  // Near-uniform attention, which the linear branch gets right and one kept block does not.
  LayerInput input{0, grid, 0.1 * kKey[0].normal({3, 256, 64}), kKey[1].normal({3, 256, 64}),
                   kKey[2].normal({3, 256, 64})};
  input.full = (input.q.matmul(input.k.mT()) / 8).softmax(-1).matmul(input.v);
  const model::Router learned = top_k();
  learned.layers[0].at("alpha_logit").copy_(at::tensor({-1.F, 3.F, NAN}).view({3, 1}));
  learned.layers[0].at("proj_q").mul_(2);

  // Fitting made the second head's alpha worse, and the third's better.
  const model::Router fitted = top_k();
  fitted.layers[0].at("alpha_logit").copy_(at::tensor({0.F, 1.F, -0.5F}).view({3, 1}));

  RouterTrial trial(top_k(), fitted, learned, learned.layers[0].at("proj_q").size(0));
  trial.measure(input);
  const model::RouterLayer best = trial.best().layers[0];
  EXPECT_TRUE(best.at("alpha_logit").select(1, 0).equal(at::tensor({-1.F, 0.F, -0.5F})));
  EXPECT_TRUE(best.at("proj_q").amax({1, 2}).equal(at::tensor({2.F, 1.F, 1.F})));
  EXPECT_EQ(trial.report().top_k_heads(), 2);
  EXPECT_LT(trial.report().error_after(), trial.report().error_top_k());
}

}  // namespace
}  // namespace sla2::calibration
