#include "worker/engine/training/objectives/distribution_matching.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include "tests/worker/engine/parallel/gangs.h"
#include "tests/worker/engine/training/few_step_models.h"
#include "worker/engine/training/trainer.h"

namespace sla2::training {
namespace {

constexpr int64_t kBatch = 3;
constexpr int64_t kUpdates = 2;
constexpr int64_t kSamplingSteps = 4;
constexpr int64_t kStride = kIntervals / kSamplingSteps;
const NoiseLevels kLevels{.shift = 3, .least = 0.1};

NoisedClip start_of(int64_t position) { return start_at({.batch = kBatch, .passes = 1}, position); }

// Unlike the teacher, as it would be after some steps.
model::DitSource critic() { return model::random_weights(kSizes, 8); }

model::NamedTensors with_gradients(const model::DitSource& source) {
  model::NamedTensors weights = model::load_dit(source).parameters();
  for (const auto& [name, weight] : weights) weight.requires_grad_();
  return weights;
}

// The paper's method, in its own terms of clean videos. Gives the critic's loss, and leaves both gradients of a step.
double defined_loss(const model::NamedTensors& of_student, const model::NamedTensors& of_critic, int64_t first_step,
                    int64_t step) {
  const model::NamedTensors predecessor = model::load_dit(student(7)).parameters();
  double sum = 0;
  for (int64_t position = (step - 1) * kBatch; position < step * kBatch; ++position) {
    const NoisedClip start = start_of(position);
    const int64_t last = first_step + kKey[0][position].below(kSamplingSteps - first_step);
    at::Tensor x = start.latents;
    at::Tensor video;
    for (int64_t n = 0; n <= last * kStride; n += kStride) {
      at::Tensor way = at::zeros_like(x);
      for (int64_t j = n; j < n + kStride; ++j) {
        const model::Dit dit = of_interval(n < first_step * kStride ? predecessor : of_student, j);
        way = way + (sigma_at(j + 1) - sigma_at(j)) * predict(dit, x, sigma_at(n), start.text);
      }
      video = x - sigma_at(n) * way / (sigma_at(n + kStride) - sigma_at(n));
      x = (x + way).detach();
    }

    const double sigma = kLevels.sigma(kKey[1].spread(position));
    const at::Tensor noise = kKey[2][position].normal(video.sizes());
    const at::Tensor noised = ((1 - sigma) * video + sigma * noise).detach();
    const at::Tensor velocity = predict({kSizes, of_critic}, noised, sigma, start.text);
    const at::Tensor real = noised - sigma * guided(noised, sigma, start.text);
    const at::Tensor fake = noised - sigma * velocity;
    const at::Tensor goal = (video - (fake - real) / (video - real).abs().mean()).detach();
    const at::Tensor loss = (velocity - (noise - video.detach())).square().mean() / kBatch;
    (loss + (video - goal).square().mean() / 2 / kBatch).backward();
    sum += loss.item<double>();
  }
  return sum;
}

void expect_gradients(const checkpoint::Group& group, const model::NamedTensors& expected) {
  for (const auto& [name, slice] : group) {
    const at::Tensor own = expected.at(name).grad().flatten().narrow(0, slice.offset, slice.values.numel());
    EXPECT_TRUE(slice.values.grad().allclose(own, 1e-3, 1e-5)) << name;
  }
}

// The second of two experts learns the later half of the steps.
void expect_the_definition_on_every_gang(int64_t first_step) {
  constexpr int64_t kLastStep = 2 * kUpdates;
  const model::NamedTensors of_student = with_gradients(student());
  const model::NamedTensors of_critic = with_gradients(critic());
  const double expected = defined_loss(of_student, of_critic, first_step, kLastStep);

  parallel::on_each_gang([&](parallel::Communicator& ranks) {
    for (const int sequence : {1, ranks.size() % 2 == 0 ? 2 : ranks.size()}) {
      const auto sharding = sequence == 1 ? parallel::Sharding::kFull : parallel::Sharding::kOptimizer;
      Recipe recipe{.base = student(), .teacher = teacher, .critic = [] { return Recipe{.base = critic()}; }};
      if (first_step > 0) recipe.predecessor = [] { return Transformer{student(7)}; };
      Trainee trainee(recipe, {.ranks = ranks, .sharding = sharding, .sequence = sequence, .recompute = sequence == 1});
      DistributionMatchingObjective objective(trainee.network(), trainee.teacher(), {kGuidance, negative()},
                                              model::cut_intervals(kIntervals, 6, kSamplingSteps, kSamplingSteps),
                                              {first_step * kStride, kIntervals, trainee.predecessor()},
                                              {trainee.critic()->network(), kUpdates, kLevels}, kKey);
      v1::Training settings;
      settings.set_batch(kBatch);
      bool stops = false;
      Trainer trainer(trainee, objective, settings, start_of, {.wants_stop = [&] { return stops; }});
      double loss = 0;
      for (int64_t step = 1; step <= kLastStep; ++step) {
        stops = ranks.rank() == ranks.size() - 1;
        EXPECT_FALSE(trainer.take_step(step));
        stops = false;
        loss = trainer.take_step(step)->loss();
      }
      EXPECT_NEAR(loss / expected, 1, 1e-4);
      const checkpoint::State state = trainee.state();
      expect_gradients(state.at(kWeights), of_student);
      expect_gradients(state.at("critic_weights"), of_critic);
      EXPECT_EQ(state.at(kOptimizer).at("updates").values.item<int64_t>(), kLastStep / kUpdates);
      EXPECT_EQ(state.at("critic_optimizer").at("updates").values.item<int64_t>(), kLastStep);
      ranks.barrier();
    }
  });
}

TEST(DistributionMatching, EveryGangHasTheDefinitionsGradientsForStudentAndCritic) {
  expect_the_definition_on_every_gang(0);
}

TEST(DistributionMatching, SoHasASecondExpert) { expect_the_definition_on_every_gang(kSamplingSteps / 2); }

}  // namespace
}  // namespace sla2::training
