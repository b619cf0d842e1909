#include "worker/engine/training/trainee.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <gmock/gmock.h>

#include "tests/worker/engine/parallel/gangs.h"
#include "worker/engine/training/frozen_model.h"
#include "worker/engine/training/objectives/diffusion.h"
#include "worker/engine/training/objectives/distill.h"
#include "worker/engine/training/trainer.h"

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
    layer.at("alpha_logit") = kKey[7].normal(layer.at("alpha_logit").sizes());
    layer.at("proj_q") = kKey[8].normal(layer.at("proj_q").sizes());
  }
  return {.base = model::random_weights(kConfig, 5),
          .sparse = model::SparseSettings{router, kernels::Quantization::kNone},
          .lora = lora ? std::optional(LoraSettings{4, 2, kKey}) : std::nullopt,
          .learning_rate = 3e-3,
          .alpha_learning_rate = 0.1,
          .weight_decay = 0.1,
          .ema = 0.5};
}

// A trainer of the batch above.
struct Training {
  Training(const Recipe& recipe, const Parallelism& parallelism)
      : trainee(recipe, parallelism), diffusion(trainee.network()), trainer(trainer_of(trainee, diffusion)) {}

  static Trainer trainer_of(Trainee& trained, Objective& objective) {
    v1::Training settings;
    settings.set_batch(3);
    settings.set_max_grad_norm(0.1);
    return {trained, objective, settings, [batch = make_batch()](int64_t position) { return batch[position % 3]; }, {}};
  }

  Trainee trainee;
  DiffusionObjective diffusion;
  Trainer trainer;
};

// Leaves the gradient with the trainee, and gives the batch's loss.
double accumulate(Trainer& trainer) {
  v1::Phases phases;
  return trainer.accumulate(1, phases)->mean().item<double>();
}

std::vector<double> three_losses(const Recipe& recipe, const Parallelism& parallelism) {
  Training training(recipe, parallelism);
  std::vector<double> losses(3);
  for (int step = 1; step <= 3; ++step) losses[step - 1] = training.trainer.take_step(step)->loss();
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
      if (ranks.size() != 4 || sharding != (sequence == 1 ? Sharding::kOptimizer : Sharding::kFull)) continue;
      SCOPED_TRACE("two replicas");
      check({.ranks = ranks, .sharding = sharding, .sequence = sequence, .recompute = recompute, .shard_ranks = 2});
    }
  }
}

at::Tensor run_of(const at::Tensor& whole, const checkpoint::Slice& slice) {
  return whole.flatten().narrow(0, slice.offset, slice.values.numel());
}

// The model as plain autograd sees it. With LoRA, each weight is W + scale B A, which training never forms.
struct PlainModel {
  PlainModel(const Recipe& recipe, const model::TensorSource& adapters) : sparse(*recipe.sparse) {
    trained = model::mixing_tensors(sparse.router);
    for (const auto& [name, shape] : model::parameter_shapes(kConfig)) {
      weights[name] = recipe.base.take(name);
      if (!recipe.lora) trained[name] = weights[name];
    }
    for (const auto& [name, shape] : recipe.lora ? model::lora_shapes(kConfig, 4) : model::NamedShapes()) {
      trained[name] = adapters(name);
    }
    for (const auto& [name, parameter] : trained) parameter.requires_grad_();
    for (auto& [name, weight] : weights) {
      const std::string layer = name.substr(0, name.rfind('.'));
      if (!name.ends_with(".weight") || !trained.contains(layer + ".lora_A.weight")) continue;
      weight = weight + recipe.lora->scale * trained[layer + ".lora_B.weight"].mm(trained[layer + ".lora_A.weight"]);
    }
  }

  at::Tensor predict(const model::Conditions& input) const {
    return model::Dit(kConfig, weights)
        .forward(input.latents, input.timesteps, input.text,
                 model::sparse_attention(sparse.router, sparse.quantization));
  }

  model::SparseSettings sparse;
  model::NamedTensors weights;
  model::NamedTensors trained;
};

// Neither is zero, as B is at the start, so that both get a gradient.
at::Tensor adapter(const std::string& name) {
  return 0.1 * kKey[std::hash<std::string>()(name)].normal(model::lora_shapes(kConfig, 4).at(name));
}

void take_weights_of(const PlainModel& plain, const Trainee& trainee) {
  const checkpoint::State state = trainee.state();
  for (const auto& [name, slice] : state.at(kWeights)) {
    slice.values.detach().view(-1).copy_(run_of(plain.trained.at(name).detach(), slice));
  }
}

void expect_gradients_of(const PlainModel& plain, Trainee& trainee) {
  double squares = 0;
  int64_t elements = 0;
  for (const auto& [name, parameter] : plain.trained) {
    squares += parameter.grad().square().sum().item<double>();
    elements += parameter.numel();
  }
  EXPECT_NEAR(trainee.gradient_norm() / std::sqrt(squares), 1, 1e-5);
  const checkpoint::State state = trainee.state();
  const at::Tensor owned = at::zeros({1}, at::kLong);
  for (const auto& [name, slice] : state.at(kWeights)) {
    EXPECT_TRUE(slice.values.grad().allclose(run_of(plain.trained.at(name).grad(), slice), 1e-3, 2e-7)) << name;
    owned.add_(slice.values.numel());
  }
  trainee.ranks().all_reduce(owned);
  EXPECT_EQ(owned.item<int64_t>(), elements * trainee.ranks().size() / trainee.shards());
}

TEST(Trainee, EveryParallelismGivesTheGradientOfThePlainModel) {
  for (const bool lora : {false, true}) {
    const PlainModel plain(make_recipe(lora), adapter);
    at::Tensor loss = at::zeros({});
    for (const NoisedClip& clip : make_batch()) loss = loss + (plain.predict(clip) - clip.velocity).square().mean() / 3;
    loss.backward();

    parallel::on_each_gang([&](Communicator& ranks) {
      for_each_parallelism(ranks, [&](const Parallelism& parallelism) {
        Training training(make_recipe(lora), parallelism);
        take_weights_of(plain, training.trainee);
        EXPECT_NEAR(accumulate(training.trainer), loss.item<double>(), 1e-5);
        expect_gradients_of(plain, training.trainee);
      });
    });
  }
}

// The student has moved away from the base, with LoRA and without, so a teacher that follows it would show.
TEST(Trainee, EveryParallelismDistillsFromTheUnchangedDenseBase) {
  const model::Dit base = model::load_dit(model::random_weights(kConfig, 5));
  const Guidance guidance{3, kKey[9].normal({2, kConfig.text_dim})};
  for (const bool lora : {false, true}) {
    Recipe moved = make_recipe(lora);
    if (!lora) moved.base = model::random_weights(kConfig, 6);
    const PlainModel plain(moved, adapter);
    at::Tensor loss = at::zeros({});
    for (const NoisedClip& clip : make_batch()) {
      const auto dense = [&](const at::Tensor& text) {
        return base.forward(clip.latents, clip.timesteps, text, model::full_attention());
      };
      const at::Tensor target = 3 * dense(clip.text) - 2 * dense(guidance.negative.unsqueeze(0));
      loss = loss + (plain.predict(clip) - target).square().mean() / 3;
    }
    loss.backward();

    parallel::on_each_gang([&](Communicator& ranks) {
      for_each_parallelism(ranks, [&](const Parallelism& parallelism) {
        int openings = 0;
        Recipe recipe = make_recipe(lora);
        recipe.teacher = [&] {
          ++openings;
          return model::random_weights(kConfig, 5);
        };
        Trainee trainee(recipe, parallelism);
        EXPECT_EQ(openings, lora ? 0 : 1);
        take_weights_of(plain, trainee);
        DistillObjective objective(trainee.network(), trainee.teacher(), guidance);
        Trainer trainer = Training::trainer_of(trainee, objective);
        EXPECT_NEAR(accumulate(trainer) / loss.item<double>(), 1, 1e-4);
        expect_gradients_of(plain, trainee);
      });
    });
  }
}

// Two passes whose tapes are alive together, and a third without one.
class GuidedObjective final : public Objective {
 public:
  explicit GuidedObjective(Network& network) : network_(network) {}

  static model::Conditions other(const NoisedClip& clip) {
    return {clip.latents.flip(-1), clip.timesteps, clip.text * 0};
  }

  Loss loss(const NoisedClip* clip) override {
    const model::Conditions second = clip != nullptr ? other(*clip) : model::Conditions();
    Loss loss;
    loss.passes.push_back(network_.forward(clip));
    loss.passes.push_back(network_.forward(clip != nullptr ? &second : nullptr));
    const Pass fixed = [&] {
      const c10::NoGradGuard no_grad;
      return network_.forward(clip);
    }();
    if (clip == nullptr) return loss;
    loss.value = (3 * loss.passes[0].prediction() - loss.passes[1].prediction() - fixed.prediction() - clip->velocity)
                     .square()
                     .mean();
    return loss;
  }

 private:
  Network& network_;
};

TEST(Trainee, AnObjectiveMayMakeSeveralPasses) {
  const PlainModel plain(make_recipe(false), {});
  at::Tensor loss = at::zeros({});
  for (const NoisedClip& clip : make_batch()) {
    const at::Tensor first = plain.predict(clip);
    loss =
        loss +
        (3 * first - plain.predict(GuidedObjective::other(clip)) - first.detach() - clip.velocity).square().mean() / 3;
  }
  loss.backward();
  parallel::on_each_gang([&](Communicator& ranks) {
    for_each_parallelism(ranks, [&](const Parallelism& parallelism) {
      Trainee trainee(make_recipe(false), parallelism);
      GuidedObjective objective(trainee.network());
      Trainer trainer = Training::trainer_of(trainee, objective);
      EXPECT_NEAR(accumulate(trainer), loss.item<double>(), 1e-5);
      expect_gradients_of(plain, trainee);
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

  Training training(make_recipe(false), {.ranks = *alone, .type = at::kBFloat16});
  Trainee& trainee = training.trainee;
  const at::Tensor weight = trainee.state().at(kWeights).at("blocks.0.ffn.net.2.weight").values;
  const at::Tensor before = weight.clone();
  accumulate(training.trainer);
  trainee.update(1, 1e-4);
  EXPECT_NEAR((weight - before).abs().median().item<double>(), 3e-7, 5e-8);
}

// The weights are rounded here by the definition: 255 levels for each run of 64, up to its largest magnitude.
TEST(Trainee, AnEightBitBaseTrainsAsItsRoundedWeightsWould) {
  Recipe rounded = make_recipe(true);
  rounded.base.take = [take = rounded.base.take](const std::string& name) {
    at::Tensor weight = take(name);
    if (!name.starts_with("blocks.") || weight.dim() != 2) return weight;
    for (const at::Tensor& run : weight.view(-1).split(64)) {
      const at::Tensor step = run.abs().max() / 127;
      run.div_(step).round_().mul_(step);
    }
    return weight;
  };
  const std::unique_ptr<Communicator> alone = parallel::single_rank();
  const std::vector<double> expected = three_losses(rounded, {*alone});
  EXPECT_GT(std::abs(expected[0] - three_losses(make_recipe(true), {*alone})[0]), 1e-6);
  Recipe packed = make_recipe(true);
  packed.lora->packs_base = true;
  EXPECT_EQ(three_losses(packed, {*alone}), expected);
  parallel::on_each_gang([&](Communicator& ranks) {
    EXPECT_THAT(three_losses(packed, {.ranks = ranks, .sharding = Sharding::kFull}),
                ::testing::Pointwise(::testing::DoubleNear(2e-5), expected));
  });
}

TEST(FrozenModel, PredictsAsTheWholeModelOnAnyRanks) {
  const PlainModel plain(make_recipe(false), {});
  parallel::on_each_gang([&](Communicator& ranks) {
    const Recipe recipe = make_recipe(false);
    const model::Denoiser denoiser = FrozenModel(recipe.base, {ranks}).routed(recipe.sparse);
    for (const NoisedClip& clip : make_batch())
      EXPECT_TRUE(denoiser.velocity(clip).allclose(plain.predict(clip), 0, 1e-5));
  });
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
  const at::Tensor expected = kernels::attend(x[3], x[1], x[2], routings.at(1), router.layers[1].at("alpha_logit"),
                                              kernels::Quantization::kNone);
  EXPECT_TRUE(attend(x[3], &routings).equal(expected));
  EXPECT_FALSE(attend(x[3], nullptr).equal(expected));
}

TEST(Trainee, TheAverageFollowsItsDefinition) {
  const std::unique_ptr<Communicator> alone = parallel::single_rank();
  Recipe recipe = make_recipe(true);
  recipe.ema = 0.75;
  Training training(recipe, {*alone});
  const checkpoint::State state = training.trainee.state();
  // LoRA leaves the base's own weights out of the state.
  EXPECT_EQ(state.at(kWeights).size(), kConfig.layers * (2 * 10 + 1));
  const std::string name = "blocks.1.attn1.to_v.lora_B.weight";
  at::Tensor expected = at::zeros_like(state.at(kWeights).at(name).values, at::kDouble);
  for (int step = 0; step < 3; ++step) {
    training.trainer.take_step(step + 1);
    expected = 0.75 * expected + 0.25 * state.at(kWeights).at(name).values;
  }
  expected /= 1 - std::pow(0.75, 3);
  EXPECT_GT(expected.abs().max().item<double>(), 1e-3);
  EXPECT_LT((state.at(kAverage).at(name).values - expected).abs().max().item<double>(), 1e-8);
}

}  // namespace
}  // namespace sla2::training
