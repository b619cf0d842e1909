#include "worker/engine/training/trainee.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include "tests/worker/engine/parallel/gangs.h"

namespace sla2::training {
namespace {

using parallel::Communicator;
using parallel::Sharding;

const Key kKey(3, Purpose::kFinetune);
const model::DitConfig kConfig{.dim = 48, .heads = 3, .layers = 2, .ffn_dim = 40, .text_dim = 8, .freq_dim = 16};
constexpr model::Grid kGrid{3, 7, 7};

// 147 tokens divide among neither 2 nor 4 ranks, and one token leaves ranks with none.
std::vector<NoisedClip> make_batch() {
  std::vector<NoisedClip> clips;
  for (const model::Grid& grid : {kGrid, model::Grid{1, 1, 1}, model::Grid{2, 5, 7}}) {
    const Key key = kKey[clips.size()];
    const data::Sample sample{.latents = key[0].normal({16, grid.frames, 2 * grid.rows, 2 * grid.columns}),
                              .text = key[1].normal({3, kConfig.text_dim})};
    clips.push_back(add_noise(sample, 0.3 + 0.2 * static_cast<double>(clips.size()), key[2]));
  }
  return clips;
}

Recipe make_recipe(bool lora) {
  model::Router router = model::top_k_router(kConfig.layers, kConfig.heads, kConfig.head_dim(), kGrid, 0.5);
  for (model::RouterLayer& layer : router.layers) {
    layer.alpha_logit = kKey[7].normal(layer.alpha_logit.sizes());
    layer.proj_q = kKey[8].normal(layer.proj_q.sizes());
  }
  return {.base = model::random_weights(kConfig, 5),
          .sparse = model::SparseSettings{router, kernels::Quantization::kNone},
          .lora = lora ? std::optional(LoraSettings{4, 2, kKey}) : std::nullopt,
          .learning_rate = 3e-3,
          .alpha_learning_rate = 0.1,
          .weight_decay = 0.1,
          .ema = 0.5};
}

// Leaves the gradient with the trainee, and gives the batch's loss.
double run_batch(Trainee& trainee, Communicator& ranks) {
  const std::vector<NoisedClip> batch = make_batch();
  const int groups = ranks.size() / trainee.group().size();
  const at::Tensor sum = at::zeros({1});
  trainee.zero_gradients();
  for (int first = 0; first < std::ssize(batch); first += groups) {
    const int sample = first + ranks.rank() / trainee.group().size();
    const at::Tensor loss =
        trainee.passes().forward(sample < std::ssize(batch) ? std::optional(batch[sample]) : std::nullopt);
    trainee.passes().backward(1.0 / 3, first + groups >= std::ssize(batch));
    if (loss.defined()) sum.add_(loss);
  }
  trainee.finish_gradients();
  ranks.all_reduce(sum);
  return sum.item<double>() / 3;
}

std::vector<double> three_losses(const Recipe& recipe, const Parallelism& parallelism) {
  Trainee trainee(recipe, parallelism);
  std::vector<double> losses(3);
  for (double& loss : losses) {
    loss = run_batch(trainee, parallelism.ranks);
    trainee.update(0.1 / trainee.gradient_norm(), 1);
  }
  parallelism.ranks.barrier();
  return losses;
}

void for_each_parallelism(Communicator& ranks, const std::function<void(const Parallelism&)>& check) {
  bool recompute = false;
  for (int sequence = 1; sequence <= ranks.size(); ++sequence) {
    if (ranks.size() % sequence != 0) continue;
    for (const Sharding sharding : {Sharding::kNone, Sharding::kOptimizer, Sharding::kFull}) {
      recompute = !recompute;
      SCOPED_TRACE(::testing::Message() << "sequence " << sequence << ", sharding " << int(sharding) << ", recompute "
                                        << recompute);
      check({.ranks = ranks, .sharding = sharding, .sequence = sequence, .recompute = recompute});
    }
  }
}

at::Tensor run_of(const at::Tensor& whole, const checkpoint::Slice& slice) {
  return whole.flatten().narrow(0, slice.offset, slice.values.numel());
}

TEST(Trainee, EveryParallelismGivesTheGradientOfThePlainModel) {
  const Recipe plain = make_recipe(false);
  const model::Dit dit = model::load_dit(plain.base);
  model::NamedTensors parameters = model::mixing_tensors(plain.sparse->router);
  parameters.insert(dit.parameters().begin(), dit.parameters().end());
  for (const auto& [name, parameter] : parameters) parameter.requires_grad_();
  at::Tensor loss = at::zeros({});
  for (const NoisedClip& clip : make_batch()) {
    loss =
        loss + diffusion_loss(dit, clip, model::sparse_attention(plain.sparse->router, plain.sparse->quantization)) / 3;
  }
  loss.backward();
  double squares = 0;
  int64_t elements = 0;
  for (const auto& [name, parameter] : parameters) {
    squares += parameter.grad().square().sum().item<double>();
    elements += parameter.numel();
  }

  parallel::on_each_gang([&](Communicator& ranks) {
    for_each_parallelism(ranks, [&](const Parallelism& parallelism) {
      Trainee trainee(make_recipe(false), parallelism);
      EXPECT_NEAR(run_batch(trainee, ranks), loss.item<double>(), 1e-5);
      EXPECT_NEAR(trainee.gradient_norm() / std::sqrt(squares), 1, 1e-5);
      const checkpoint::State state = trainee.state();
      const at::Tensor owned = at::zeros({1}, at::kLong);
      for (const auto& [name, slice] : state.at(kWeights)) {
        EXPECT_TRUE(slice.values.grad().allclose(run_of(parameters.at(name).grad(), slice), 1e-3, 2e-7)) << name;
        owned.add_(slice.values.numel());
      }
      ranks.all_reduce(owned);
      EXPECT_EQ(owned.item<int64_t>(), trainee.is_sharded() ? elements : elements * ranks.size());
    });
  });
}

TEST(Trainee, EveryParallelismFollowsOneRanksLosses) {
  const std::unique_ptr<Communicator> alone = parallel::single_rank();
  for (const bool lora : {false, true}) {
    const std::vector<double> expected = three_losses(make_recipe(lora), {*alone});
    EXPECT_LT(expected[2], expected[0] - (lora ? 1e-3 : 1e-2));
    parallel::on_each_gang([&](Communicator& ranks) {
      for_each_parallelism(ranks, [&](const Parallelism& parallelism) {
        EXPECT_THAT(three_losses(make_recipe(lora), parallelism),
                    ::testing::Pointwise(::testing::DoubleNear(2e-5), expected));
      });
    });
  }
}

TEST(Trainee, Bfloat16FollowsFloat32AndKeepsUpdatesTooSmallForIt) {
  const std::unique_ptr<Communicator> alone = parallel::single_rank();
  const std::vector<double> expected = three_losses(make_recipe(false), {*alone});
  parallel::on_each_gang([&](Communicator& ranks) {
    for (const Sharding sharding : {Sharding::kNone, Sharding::kFull}) {
      const Parallelism parallelism{
          .ranks = ranks, .type = at::kBFloat16, .sharding = sharding, .sequence = ranks.size()};
      const std::vector<double> losses = three_losses(make_recipe(false), parallelism);
      EXPECT_THAT(losses, ::testing::Pointwise(::testing::DoubleNear(3e-3), expected));
      EXPECT_NE(losses[0], expected[0]);
    }
  });

  Trainee trainee(make_recipe(false), {.ranks = *alone, .type = at::kBFloat16});
  const at::Tensor weight = trainee.state().at(kWeights).at("blocks.0.ffn.net.2.weight").values;
  const at::Tensor before = weight.clone();
  run_batch(trainee, *alone);
  trainee.update(1, 1e-4);
  EXPECT_NEAR((weight - before).abs().median().item<double>(), 3e-7, 5e-8);
}

TEST(Trainee, RecomputationChangesNoBit) {
  const std::unique_ptr<Communicator> alone = parallel::single_rank();
  EXPECT_EQ(three_losses(make_recipe(false), {.ranks = *alone, .recompute = true}),
            three_losses(make_recipe(false), {*alone}));
}

TEST(Trainee, ARememberedRoutingIsNotMadeAgain) {
  const model::Router router = make_recipe(false).sparse->router;
  const at::Tensor x = kKey.normal({4, 1, 3, kGrid.tokens(), 16});
  const auto attend = [&](const at::Tensor& q, model::Routings* routings) {
    return model::sparse_attention(router, kernels::Quantization::kNone, 0, routings)(1, kGrid, q, x[1], x[2]);
  };
  model::Routings routings;
  attend(x[0], &routings);
  const at::Tensor expected =
      kernels::attend(x[3], x[1], x[2], routings.at(1), router.layers[1].alpha_logit, kernels::Quantization::kNone);
  EXPECT_TRUE(attend(x[3], &routings).equal(expected));
  EXPECT_FALSE(attend(x[3], nullptr).equal(expected));
}

TEST(Trainee, TheAverageFollowsItsDefinition) {
  const std::unique_ptr<Communicator> alone = parallel::single_rank();
  Recipe recipe = make_recipe(true);
  recipe.ema = 0.75;
  Trainee trainee(recipe, {*alone});
  const checkpoint::State state = trainee.state();
  // LoRA leaves the base's own weights out of the state.
  EXPECT_EQ(state.at(kWeights).size(), kConfig.layers * (2 * 10 + 1));
  const std::string name = "blocks.1.attn1.to_v.lora_B.weight";
  at::Tensor expected = at::zeros_like(state.at(kWeights).at(name).values, at::kDouble);
  for (int step = 0; step < 3; ++step) {
    run_batch(trainee, *alone);
    trainee.update(1, 1);
    expected = 0.75 * expected + 0.25 * state.at(kWeights).at(name).values;
  }
  expected /= 1 - std::pow(0.75, 3);
  EXPECT_GT(expected.abs().max().item<double>(), 1e-3);
  EXPECT_LT((state.at(kAverage).at(name).values - expected).abs().max().item<double>(), 1e-8);
}

}  // namespace
}  // namespace sla2::training
