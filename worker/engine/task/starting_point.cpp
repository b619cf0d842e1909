#include "worker/engine/task/starting_point.h"

#include <spdlog/spdlog.h>

#include "base/error.h"
#include "job/output/stored_run.h"
#include "worker/engine/task/step_loop.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

// Low-rank updates mean something only with their scale, and on the weights that they were trained on.
model::Lora read_lora(const Context& context, const checkpoint::Checkpoints& checkpoints, int64_t step,
                      const model::DitConfig& config) {
  const std::optional<fs::path> run = run_around(checkpoints.path(step));
  if (!run) throw InputError("finetune.from has LoRA, whose scale is in its job's output folder; put it back there");
  const v1::Job source = stored_job(*run);
  on_every_rank(context.ranks, [&] {
    if (!context.is_leader()) return;
    const ArtifactList recorded = checkpoints.manifest(step)->origin.inputs();
    const bool is_alike = source.has_pretrain() == context.job.has_pretrain() &&
                          source.model().has_base() == context.job.model().has_base() &&
                          source.model().loras_size() == context.job.model().loras_size() &&
                          // A new model's weights are its seed's.
                          (source.model().has_base() || source.has_pretrain() || source.seed() == context.job.seed());
    if (is_alike && find_changed(recorded, base_inputs(context)) == nullptr) return;
    throw InputError(
        "finetune.from has LoRA for another model than this job's; `sla2 export` it, and give that as model.base");
  });
  const v1::Lora& settings = source.finetune().lora();
  model::Lora lora{.scale = settings.alpha() / settings.rank()};
  checkpoint::StoredGroup stored = checkpoints.read(step, training::kWeights);
  for (const auto& [name, shape] : model::lora_shapes(config, settings.rank()))
    lora.tensors[name] = stored.take(name, shape);
  return lora;
}

}  // namespace

model::TensorSource starting_values(const Context& context, const data::Dataset& dataset, training::Recipe recipe) {
  // The recipe's have been given out.
  recipe.base = base_weights(context, dataset);
  const fs::path from = given_checkpoint(context.job, context.task);
  const checkpoint::Checkpoints checkpoints(from.parent_path());
  const int64_t step = step_of(from);
  if (!is_intact(context, checkpoints, step))
    throw ErrorOnAllRanks<InputError>(fmt::format("finetune.from: {} is missing or damaged", from.string()));
  const auto stored = std::make_shared<checkpoint::StoredGroup>(checkpoints.read(step, training::kWeights));
  const model::DitConfig& config = recipe.base.config;
  const model::NamedShapes shapes = model::parameter_shapes(config);
  const bool has_lora = stored->shape_of(model::lora_shapes(config, 1).begin()->first).has_value();
  const auto fits = [&](const auto& entry) { return stored->shape_of(entry.first) == entry.second; };
  const bool is_fit = recipe.lora ? std::ranges::all_of(model::lora_shapes(config, recipe.lora->rank), fits)
                                  : has_lora || std::ranges::all_of(shapes, fits);
  if (!is_fit)
    throw ErrorOnAllRanks<InputError>(
        fmt::format("finetune.from: {} does not hold what this job trains", from.string()));
  const model::Lora lora = has_lora ? read_lora(context, checkpoints, step, config) : model::Lora();
  spdlog::info("starting from the weights of {}", from.string());

  return [=, initial = training::initial_values(recipe), is_leader = context.is_leader()](const std::string& name) {
    if (lora.tensors.contains(name))
      return lora.tensors.at(name) * (model::is_lora_up(name) ? lora.scale / recipe.lora->scale : 1);
    if (shapes.contains(name)) {
      return has_lora ? model::Linear{.weight = {initial(name)}, .updates = lora.updates_of(name)}.merged()
                      : stored->take(name, shapes.at(name));
    }
    at::Tensor own = initial(name);
    if (stored->shape_of(name) == own.sizes().vec()) return stored->take(name, own.sizes().vec());
    if (is_leader && name.starts_with("blocks.0."))
      spdlog::warn("finetune.from has no {} for this job's attention and size, so the router's own is taken",
                   name.substr(name.rfind('.') + 1));
    return own;
  };
}

}  // namespace sla2::engine
