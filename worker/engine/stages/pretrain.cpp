#include "job/spec/settings.h"
#include "model/wan/model_folder.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/train.h"
#include "worker/engine/task/tuned_model.h"
#include "worker/engine/training/objectives/diffusion.h"

namespace sla2::engine {
namespace {

v1::Report pretrain(const Context& context) {
  const data::Dataset dataset = load_dataset(context);
  train(context, settings::training_of(context.job.pretrain()), dataset,
        {training::Purpose::kPretrain, pretrain_recipe(context, dataset),
         [](training::Trainee& trainee) { return std::make_unique<training::DiffusionObjective>(trainee.network()); }});
  if (!context.is_leader()) return {};
  const checkpoint::Checkpoints checkpoints(context.paths.checkpoints(context.task));
  const std::filesystem::path draft = context.fence.draft("pretrained");
  model::save_dit(from_checkpoint(pretrain_recipe(context, dataset), checkpoints, context.task.steps()).weights, draft);
  context.result.publish(draft, context.paths.pretrained());
  return {};
}

}  // namespace

const Stage kPretrain{.inputs = [](const Context& context) { return initial_inputs(context); },
                      .run = pretrain,
                      .products = [](const Context& context,
                                     const v1::Report&) { return std::vector<Product>{{context.paths.pretrained()}}; }};

}  // namespace sla2::engine
