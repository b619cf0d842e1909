#include "job/plan/memory_model.h"
#include "job/spec/settings.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/tuned_model.h"
#include "worker/engine/task/tuning.h"
#include "worker/engine/training/objectives/parallel_decoding.h"

namespace sla2::engine {
namespace {

constexpr double kPaperBeta2 = 0.99;

enum Branch : uint64_t { kStarts, kIntervals };

v1::Report few_step(const Context& context) {
  const v1::FewStep& settings = context.job.few_step();
  const Tuning tuning(context, /*sees_quantization=*/true);
  const training::Guidance guidance{guidance_of(context.job.model(), context.part(), settings.guidance()),
                                    settings.guidance() > 1 ? negative_features(context) : at::Tensor()};
  const training::Key key(context.job.seed(), training::Purpose::kFewStep);
  // Each expert has an equal share of the intervals, and so of the steps.
  const std::vector<JobFiles> parts = context.each_part();
  const auto place = static_cast<int64_t>(context.part().index());
  const int64_t share = settings.intervals() / std::ssize(parts);
  const training::TrajectorySchedule schedule{settings.batch(), settings.most_steps() / std::ssize(parts)};
  const training::TrajectoryStarts starts(tuning.dataset, key[kStarts], schedule);
  const int64_t most_numbers = largest_grid(context.job).tokens() * tuning.dataset.space().token_numbers();

  Course course{.purpose = training::Purpose::kFewStep, .recipe = tuning.recipe, .samples = &starts};
  course.recipe.teacher = [&] { return base_weights(context, tuning.dataset); };
  course.recipe.beta2 = kPaperBeta2;
  if (place > 0) {
    for (const v1::Stage stage : tuning_stages(context.job)) require_outcome(context, parts.front(), stage);
    course.recipe.predecessor = [&] {
      return outcome_of(parts.front(), tuning.dataset, v1::STAGE_FEW_STEP, stored_quantization(context)).transformer();
    };
  }
  course.make_objective = [&](training::Trainee& trainee) {
    return std::make_unique<training::ParallelDecodingObjective>(
        trainee.network(), trainee.teacher(), guidance, *few_step_sampler(context.job).intervals,
        training::Stretch{place * share, (place + 1) * share, trainee.predecessor()},
        training::Trajectories(schedule, most_numbers, trainee.ranks(), trainee.group()), key[kIntervals],
        student_finds_midpoint(context.job));
  };
  train(context, settings::training_of(settings), tuning.dataset, course);
  return tuning.result;
}

}  // namespace

const Stage kFewStep = tuning_stage(few_step);

}  // namespace sla2::engine
