#include "job/spec/settings.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/previews.h"
#include "worker/engine/task/starting_point.h"
#include "worker/engine/task/tuning.h"
#include "worker/engine/training/objectives/diffusion.h"
#include "worker/engine/training/objectives/distill.h"

namespace sla2::engine {
namespace {

void choose_objective(const Context& context, const data::Dataset& dataset, Course& course) {
  if (!distills(context.job)) {
    course.make_objective = [](training::Trainee& trainee) {
      return std::make_unique<training::DiffusionObjective>(trainee.network());
    };
    return;
  }
  training::Guidance guidance;
  if (context.job.finetune().guidance() > 1) {
    guidance = {guidance_of(context.job.model(), context.part(), context.job.finetune().guidance()),
                negative_features(context)};
  }
  course.recipe.teacher = [&] { return base_weights(context, dataset); };
  course.make_objective = [guidance](training::Trainee& trainee) {
    return std::make_unique<training::DistillObjective>(trainee.network(), trainee.teacher(), guidance);
  };
}

v1::Report finetune(const Context& context) {
  const v1::Finetune& settings = context.job.finetune();
  const Tuning tuning(context, settings.quantization_aware());
  Course course{training::Purpose::kFinetune, tuning.recipe};
  choose_objective(context, tuning.dataset, course);
  const Previews previews(context, tuning.dataset, course.recipe);
  course.previews = &previews;
  if (settings.has_from()) course.start = [&] { return starting_values(context, tuning.dataset, course.recipe); };
  train(context, settings::training_of(settings), tuning.dataset, course);
  return tuning.result;
}

}  // namespace

const Stage kFinetune = tuning_stage(finetune);

}  // namespace sla2::engine
