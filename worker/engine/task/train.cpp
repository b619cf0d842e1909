#include "worker/engine/task/train.h"

#include <spdlog/spdlog.h>

#include <cmath>

#include "job/plan/memory_model.h"
#include "worker/engine/task/divergence.h"
#include "worker/engine/task/previews.h"
#include "worker/engine/task/step_loop.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/task/together.h"
#include "worker/engine/training/trainer.h"

namespace sla2::engine {
namespace {

training::Trainer::Hooks hooks_of(const Context& context, const data::Dataset& dataset,
                                  const training::Samples& samples) {
  const auto warn = [&](int64_t step, const std::vector<int64_t>& positions, const char* what) {
    std::vector<std::string> names;
    names.reserve(positions.size());
    for (const int64_t position : positions) names.push_back(dataset.training_name(samples.index_at(position)));
    if (context.is_leader())
      spdlog::warn("skipping step {}: the {} is not finite on {}", step, what, fmt::join(names, ", "));
  };
  return {context.supervisor.wants_stop, context.supervisor.on_computed, warn};
}

// The objective's own, on the inputs of the evaluation.
double held_out_loss(const Context& context, const data::Dataset& dataset, const training::NoiseLevels& spread,
                     training::Trainer& trainer) {
  const int64_t levels = held_out_levels(context.job);
  return trainer.mean_loss(dataset.held_out_size() * levels, [&](int64_t input) {
    return training::held_out_clip(dataset, context.job.seed(), input / levels, input % levels, levels, spread);
  });
}

// Losses vary tenfold with the noise level, so the last steps' say little. The samples of the first step `after` that
// one are tried again, by an objective that carries nothing over from the steps since.
void check_first_step_again(const Context& context, const v1::Training& settings, const Course& course,
                            const training::Samples& samples, training::Trainee& trainee, int64_t after) {
  v1::Step first;
  const int64_t step = on_leader(context.ranks, [&] {
    const auto& steps = context.journal.steps();
    const auto found =
        std::ranges::find_if(steps, [&](const v1::Step& one) { return one.has_loss() && one.step() > after; });
    if (found != steps.end()) first = *found;
    return first.step();
  });
  if (step == 0) return;
  const std::unique_ptr<training::Objective> objective = course.make_objective(trainee);
  training::Trainer trainer(trainee, *objective, settings, [&](int64_t position) { return samples.at(position); }, {});
  objective->begin_step(step);
  const double loss =
      trainer.mean_loss(settings.batch(), [&](int64_t sample) { return samples.at(trainer.position(step, sample)); });
  on_leader(context.ranks, [&] {
    const std::string what = fmt::format("the loss on the samples of step {}", step);
    check_not_diverged(context, what, first.loss(), loss);
    spdlog::info("{} went from {:.5g} to {:.5g}", what, first.loss(), loss);
    return 0;
  });
}

void take_steps(const Context& context, const v1::Training& settings, const data::Dataset& dataset,
                const Course& course, const training::Samples& samples, training::Trainee& trainee) {
  const std::unique_ptr<training::Objective> objective = course.make_objective(trainee);
  const training::NoiseLevels levels = noise_levels(context, settings);
  training::Trainer trainer(
      trainee, *objective, settings, [&](int64_t position) { return samples.at(position); },
      hooks_of(context, dataset, samples));

  Saving saving{trainee.state(), trainee.shards(), settings,
                [&](const checkpoint::Checkpoints& checkpoints, int64_t step) {
                  trainee.restore(checkpoints, step);
                  checkpoints.restore(step, objective->state());
                }};
  if (context.is_leader()) saving.state.merge(objective->state());
  saving.before_save = [&] { objective->gather_state(); };
  saving.on_resumed = [&](int64_t step) {
    if (step == 0 && course.start) trainee.start_from(course.start());
    if (course.previews != nullptr) course.previews->resume(step, trainee);
  };
  run_steps(context, saving, [&](int64_t step) {
    if (step > 1 && step == course.handover + 1) check_first_step_again(context, settings, course, samples, trainee, 0);
    std::optional<v1::Step> result = trainer.take_step(step);
    if (!result) return result;
    const Workload workload = workload_of(context.job, sizes_of(course.recipe.base.config), context.task.stage(), step);
    for (int64_t sample = 0; sample < settings.batch(); ++sample) {
      const auto tokens =
          static_cast<double>(dataset.training_grid(samples.index_at(trainer.position(step, sample))).tokens());
      result->set_tokens(result->tokens() + tokens);
      result->set_flops(result->flops() + training_flops(workload, tokens));
    }
    if (const std::optional<double> alpha = trainee.mean_alpha()) result->set_alpha(*alpha);
    if (settings.holdout_every() > 0 && step % settings.holdout_every() == 0) {
      if (const double loss = held_out_loss(context, dataset, levels, trainer); std::isfinite(loss))
        result->set_holdout_loss(loss);
    }
    if (course.previews != nullptr) course.previews->after_step(step, trainee);
    return result;
  });
}

}  // namespace

void train(const Context& context, const v1::Training& settings, const data::Dataset& dataset, const Course& course) {
  training::Trainee trainee(course.recipe, parallelism_of(context, context.ranks));
  const training::TrainingClips clips(dataset, training::Key(context.job.seed(), course.purpose),
                                      noise_levels(context, settings), settings.caption_dropout());
  const training::Samples& samples = course.samples != nullptr ? *course.samples : clips;
  take_steps(context, settings, dataset, course, samples, trainee);
  check_first_step_again(context, settings, course, samples, trainee, course.handover);
}

}  // namespace sla2::engine
