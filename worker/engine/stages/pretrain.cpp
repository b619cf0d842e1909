#include "job/spec/settings.h"
#include "model/wan/model_folder.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/task/train.h"
#include "worker/engine/training/objectives/diffusion.h"

namespace sla2::engine {
namespace {

training::Recipe recipe_of(const Context& context, const data::Dataset& dataset) {
  const v1::Pretrain& settings = context.job.pretrain();
  return {.base = initial_weights(context, dataset),
          .learning_rate = settings.learning_rate(),
          .weight_decay = settings.weight_decay(),
          .ema = settings.ema()};
}

v1::Report pretrain(const Context& context) {
  const data::Dataset dataset = load_dataset(context);
  train(context, settings::training_of(context.job.pretrain()), dataset,
        {training::Purpose::kPretrain, recipe_of(context, dataset),
         [](training::Trainee& trainee) { return std::make_unique<training::DiffusionObjective>(trainee.network()); }});
  if (!context.is_leader()) return {};
  const training::Recipe recipe = recipe_of(context, dataset);
  const training::TrainedValues take = training::trained_values(
      recipe, checkpoint::Checkpoints(context.paths.checkpoints(context.task)), context.task.steps());
  const model::NamedShapes shapes = model::parameter_shapes(recipe.base.config);
  const std::filesystem::path draft = context.fence.draft("pretrained");
  model::save_dit({recipe.base.config, [&](const std::string& name) { return take(name, shapes.at(name)); }}, draft);
  context.result.publish(draft, context.paths.pretrained());
  return {};
}

}  // namespace

const Stage kPretrain{.inputs = [](const Context& context) { return initial_inputs(context); },
                      .run = pretrain,
                      .products = [](const Context& context,
                                     const v1::Report&) { return std::vector<Product>{{context.paths.pretrained()}}; }};

}  // namespace sla2::engine
