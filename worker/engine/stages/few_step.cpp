#include "job/plan/memory_model.h"
#include "job/spec/settings.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/task/tuning.h"
#include "worker/engine/training/objectives/parallel_decoding.h"

namespace sla2::engine {
namespace {

constexpr double kPaperBeta2 = 0.99;

enum Branch : uint64_t { kStarts, kIntervals };

v1::Report few_step(const Context& context) {
  const v1::FewStep& settings = context.job.few_step();
  const Tuning tuning(context, /*sees_quantization=*/true);
  const training::Guidance guidance{settings.guidance(),
                                    settings.guidance() > 1 ? negative_features(context) : at::Tensor()};
  const training::Key key(context.job.seed(), training::Purpose::kFewStep);
  const training::TrajectorySchedule schedule{settings.batch(), settings.most_steps()};
  const training::TrajectoryStarts starts(tuning.dataset, key[kStarts], schedule);
  const int64_t most_numbers =
      std::llround(most_tokens(context.job)) * model::kLatentChannels * model::kPatch * model::kPatch;

  Course course{.purpose = training::Purpose::kFewStep, .recipe = tuning.recipe, .samples = &starts};
  course.recipe.teacher = [&] { return base_weights(context, tuning.dataset); };
  course.recipe.beta2 = kPaperBeta2;
  course.make_objective = [&](training::Trainee& trainee) {
    return std::make_unique<training::ParallelDecodingObjective>(
        trainee.network(), trainee.teacher(), guidance, *few_step_sampler(settings).intervals,
        training::Trajectories(schedule, most_numbers, trainee.ranks(), trainee.group()), key[kIntervals]);
  };
  train(context, settings::training_of(settings), tuning.dataset, course);
  return tuning.result;
}

}  // namespace

const Stage kFewStep = tuning_stage(few_step);

}  // namespace sla2::engine
