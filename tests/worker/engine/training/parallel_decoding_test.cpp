#include "worker/engine/training/objectives/parallel_decoding.h"

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include "tests/worker/engine/parallel/gangs.h"
#include "tests/worker/engine/training/few_step_models.h"
#include "worker/engine/training/trainer.h"

namespace sla2::training {
namespace {

constexpr TrajectorySchedule kSchedule{.batch = 3, .passes = 4};
constexpr int64_t kSteps = 5;
constexpr int64_t kMostNumbers = 16L * 2 * 4 * 6;

// The second of two experts learns the later half of the intervals.
struct Case {
  bool is_second = false;
  bool student_finds_midpoint = false;

  int64_t first() const { return is_second ? kIntervals / 2 : 0; }
  TrajectorySchedule schedule() const { return {kSchedule.batch, kSchedule.passes / (is_second ? 2 : 1)}; }
};

// The paper's method, with one whole model for each interval. Gives each step's loss, and leaves the last gradient.
std::vector<double> defined_losses(const model::NamedTensors& weights, const Case& course) {
  std::map<int64_t, std::pair<int64_t, at::Tensor>> reached;
  std::vector<double> losses(kSteps);
  for (int64_t position = 0; position < kSteps * kSchedule.batch; ++position) {
    const NoisedClip start = start_at(course.schedule(), position);
    at::Tensor begin = start.latents;
    for (int64_t j = 0; j < course.first(); ++j) {
      const model::Dit predecessor = of_interval(model::load_dit(student(7)).parameters(), j);
      begin = begin + (sigma_at(j + 1) - sigma_at(j)) * predict(predecessor, start.latents, sigma_at(0), start.text);
    }
    std::pair<int64_t, at::Tensor>& point =
        reached.try_emplace(course.schedule().trajectory_at(position), course.first(), begin).first->second;
    const int64_t n = point.first;
    const at::Tensor x = point.second;
    const auto u = [&](int64_t j) { return predict(of_interval(weights, j), x, sigma_at(n), start.text); };
    const auto arrival = [&](int64_t end) {
      at::Tensor y = x;
      for (int64_t j = n; j < end; ++j) y = y + (sigma_at(j + 1) - sigma_at(j)) * u(j).detach();
      return y;
    };
    const int64_t k =
        n + static_cast<int64_t>(kKey[position].uniform() * static_cast<double>(std::min(n + 4, kIntervals) - n));
    const double half = (sigma_at(k + 1) - sigma_at(k)) / 2;
    const at::Tensor slope =
        course.student_finds_midpoint ? u(k).detach() : guided(arrival(k), sigma_at(k), start.text);
    const at::Tensor target = guided(arrival(k) + half * slope, sigma_at(k) + half, start.text);
    const at::Tensor loss = (u(k) - target).square().mean() / kSchedule.batch;
    losses[position / kSchedule.batch] += loss.item<double>();
    if (position / kSchedule.batch == kSteps - 1) loss.backward();
    point = {n + 2, arrival(n + 2)};
  }
  return losses;
}

void expect_the_definition_on_every_gang(const Case& course) {
  const model::NamedTensors weights = model::load_dit(student()).parameters();
  for (const auto& [name, weight] : weights) weight.requires_grad_();
  const std::vector<double> expected = defined_losses(weights, course);

  parallel::on_each_gang([&](parallel::Communicator& ranks) {
    for (const int sequence : {1, ranks.size() % 2 == 0 ? 2 : ranks.size()}) {
      const auto sharding = sequence == 1 ? parallel::Sharding::kFull : parallel::Sharding::kOptimizer;
      Recipe recipe{.base = student(), .teacher = teacher};
      if (course.is_second) recipe.predecessor = [] { return Transformer{student(7)}; };
      Trainee trainee(recipe, {.ranks = ranks, .sharding = sharding, .sequence = sequence, .recompute = sequence == 1});
      ParallelDecodingObjective objective(
          trainee.network(), trainee.teacher(), {kGuidance, negative()}, model::cut_intervals(kIntervals, 6, 2, 4),
          {course.first(), kIntervals, trainee.predecessor()},
          Trajectories(course.schedule(), kMostNumbers, ranks, trainee.group()), kKey, course.student_finds_midpoint);
      v1::Training settings;
      settings.set_batch(kSchedule.batch);
      bool stops = false;
      Trainer trainer(trainee, objective, settings, std::bind_front(start_at, course.schedule()),
                      {.wants_stop = [&] { return stops; }});
      for (int64_t step = 1; step <= kSteps; ++step) {
        // A step that is broken off on the last rank has moved no other rank's trajectory.
        stops = ranks.rank() == ranks.size() - 1;
        EXPECT_FALSE(trainer.take_step(step));
        stops = false;
        EXPECT_NEAR(trainer.take_step(step)->loss() / expected[step - 1], 1, 1e-4) << "step " << step;
      }
      const checkpoint::State state = trainee.state();
      for (const auto& [name, slice] : state.at(kWeights)) {
        const at::Tensor own = weights.at(name).grad().flatten().narrow(0, slice.offset, slice.values.numel());
        EXPECT_TRUE(slice.values.grad().allclose(own, 1e-3, 1e-5)) << name;
      }
      ranks.barrier();
    }
  });
}

TEST(ParallelDecoding, EveryGangFollowsTheDefinitionAlongWholeTrajectories) { expect_the_definition_on_every_gang({}); }

TEST(ParallelDecoding, SoDoesASecondExpertWhoseOwnVelocityFindsTheMidpoint) {
  expect_the_definition_on_every_gang({.is_second = true, .student_finds_midpoint = true});
}

TEST(Trajectories, StartAgainWithAnotherPromptOrAfterANumberThatIsNotFinite) {
  const std::unique_ptr<parallel::Communicator> alone = parallel::single_rank();
  Trajectories trajectories(kSchedule, kMostNumbers, *alone, *alone);
  NoisedClip start = start_at(kSchedule, 0);
  trajectories.advance(start, {2, start.latents + 1});
  trajectories.commit();
  EXPECT_TRUE(trajectories.find(start_at(kSchedule, 3)).latents.equal(start.latents + 1));
  start.name = "another";
  EXPECT_EQ(trajectories.find(start).interval, 0);

  trajectories.advance(start, {4, start.latents / 0});
  trajectories.commit();
  EXPECT_EQ(trajectories.find(start).interval, 0);
  for (const auto& [name, slice] : trajectories.state()) EXPECT_TRUE(slice.values.isfinite().all().item<bool>());
}

}  // namespace
}  // namespace sla2::training
