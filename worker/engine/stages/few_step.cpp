#include "job/plan/memory_model.h"
#include "job/spec/settings.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/tuned_model.h"
#include "worker/engine/task/tuning.h"
#include "worker/engine/training/objectives/distribution_matching.h"
#include "worker/engine/training/objectives/parallel_decoding.h"
#include "worker/engine/training/objectives/succession.h"

namespace sla2::engine {
namespace {

constexpr double kPaperBeta2 = 0.99;

enum Branch : uint64_t { kStarts, kObjective, kCriticLora };

// What either objective teaches.
struct Lesson {
  training::Guidance guidance;
  model::Intervals intervals;
  int64_t first_interval;
  int64_t end_interval;
  training::Key key;

  training::Stretch stretch(training::Trainee& trainee) const {
    return {first_interval, end_interval, trainee.predecessor()};
  }
};

void decode_in_parallel(const Context& context, const Lesson& lesson, training::TrajectorySchedule schedule,
                        const data::Dataset& dataset, Course& course) {
  const int64_t most_numbers = largest_grid(context.job).tokens() * dataset.space().token_numbers();
  course.make_objective = [=, &context](training::Trainee& trainee) {
    return std::make_unique<training::ParallelDecodingObjective>(
        trainee.network(), trainee.teacher(), lesson.guidance, lesson.intervals, lesson.stretch(trainee),
        training::Trajectories(schedule, most_numbers, trainee.ranks(), trainee.group()), lesson.key[kObjective],
        student_finds_midpoint(context.job));
  };
}

// After any steps of the objective that the course has.
void match_distributions(const Context& context, const Lesson& lesson, Course& course) {
  const v1::Training settings = critic_settings(context.job);
  course.recipe.critic = [settings, student = course.recipe, key = lesson.key[kCriticLora]] {
    training::Recipe critic{.base = student.teacher(),
                            .lora = student.lora,
                            .learning_rate = settings.learning_rate(),
                            .weight_decay = settings.weight_decay(),
                            .beta2 = student.beta2};
    if (critic.lora) critic.lora->key = key;
    return critic;
  };
  course.handover = pdd_steps(context.job);
  course.make_objective = [&context, lesson, before = course.make_objective, levels = noise_levels(context, settings)](
                              training::Trainee& trainee) -> std::unique_ptr<training::Objective> {
    const training::Critic critic{trainee.critic()->network(), context.job.few_step().critic().updates(), levels};
    auto matching = std::make_unique<training::DistributionMatchingObjective>(
        trainee.network(), trainee.teacher(), lesson.guidance, lesson.intervals, lesson.stretch(trainee), critic,
        lesson.key[kObjective]);
    if (!before) return matching;
    return std::make_unique<training::Succession>(before(trainee), pdd_steps(context.job), std::move(matching));
  };
}

v1::Report few_step(const Context& context) {
  const v1::FewStep& settings = context.job.few_step();
  const Tuning tuning(context, /*sees_quantization=*/true);
  // Each expert has an equal share of the intervals, and so of the steps.
  const std::vector<JobFiles> parts = context.each_part();
  const auto place = static_cast<int64_t>(context.part().index());
  const int64_t share = settings.intervals() / std::ssize(parts);
  const Lesson lesson{.guidance = {guidance_of(context.job.model(), context.part(), settings.guidance()),
                                   settings.guidance() > 1 ? negative_features(context) : at::Tensor()},
                      .intervals = *few_step_sampler(context.job).intervals,
                      .first_interval = place * share,
                      .end_interval = (place + 1) * share,
                      .key = {context.job.seed(), training::Purpose::kFewStep}};
  const training::TrajectorySchedule schedule{settings.batch(), settings.most_steps() / std::ssize(parts),
                                              pdd_steps(context.job)};
  const training::TrajectoryStarts starts(tuning.dataset, lesson.key[kStarts], schedule);

  Course course{.purpose = training::Purpose::kFewStep, .recipe = tuning.recipe, .samples = &starts};
  course.recipe.teacher = [&] { return base_weights(context, tuning.dataset); };
  course.recipe.beta2 = kPaperBeta2;
  if (place > 0) {
    for (const v1::Stage stage : tuning_stages(context.job)) require_outcome(context, parts.front(), stage);
    course.recipe.predecessor = [&] {
      return outcome_of(parts.front(), tuning.dataset, v1::STAGE_FEW_STEP, stored_quantization(context)).transformer();
    };
  }
  if (schedule.steps > 0) decode_in_parallel(context, lesson, schedule, tuning.dataset, course);
  if (has_critic(context.job)) match_distributions(context, lesson, course);
  train(context, settings::training_of(settings), tuning.dataset, course);
  return tuning.result;
}

}  // namespace

const Stage kFewStep = tuning_stage(few_step);

}  // namespace sla2::engine
