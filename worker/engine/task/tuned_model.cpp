#include "worker/engine/task/tuned_model.h"

#include <spdlog/spdlog.h>

#include <cmath>

#include "base/error.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

v1::Report result_of(const JobFiles& run, v1::Stage stage) {
  return latest_result(run.paths, run.paths.task_of(stage)).value_or(v1::Report());
}

}  // namespace

TunedModel from_checkpoint(const training::Recipe& recipe, const checkpoint::Checkpoints& checkpoints, int64_t step) {
  const training::TrainedValues take = training::trained_values(recipe, checkpoints, step);
  const model::DitSource& base = recipe.base;
  TunedModel tuned{.weights = base, .sparse = recipe.sparse};
  if (tuned.sparse) {
    model::NamedTensors mixing = model::mixing_tensors(tuned.sparse->router);
    for (auto& [name, tensor] : mixing) tensor = take(name, tensor.sizes().vec());
    tuned.sparse->router = model::with_tensors(tuned.sparse->router, mixing);
  }
  if (!recipe.lora) {
    tuned.weights.take = [take, shapes = model::parameter_shapes(base.config)](const std::string& name) {
      return take(name, shapes.at(name));
    };
    return tuned;
  }
  tuned.lora.scale = recipe.lora->scale;
  for (const auto& [name, shape] : model::lora_shapes(base.config, recipe.lora->rank)) {
    tuned.lora.tensors[name] = take(name, shape);
  }
  tuned.weights.take = [base, lora = tuned.lora](const std::string& name) {
    return model::Linear{.weight = {base.take(name)}, .updates = lora.updates_of(name)}.merged();
  };
  return tuned;
}

training::Recipe pretrain_recipe(const JobFiles& run, const data::Dataset& dataset) {
  const v1::Pretrain& settings = run.job.pretrain();
  return {.base = initial_weights(run, dataset),
          .learning_rate = settings.learning_rate(),
          .weight_decay = settings.weight_decay(),
          .ema = settings.ema()};
}

training::Recipe finetune_recipe(const JobFiles& run, const data::Dataset& dataset,
                                 kernels::Quantization quantization) {
  const v1::Finetune& settings = run.job.finetune();
  training::Recipe recipe{.base = base_weights(run, dataset),
                          .learning_rate = settings.learning_rate(),
                          .alpha_learning_rate = settings.alpha_learning_rate(),
                          .weight_decay = settings.weight_decay(),
                          .ema = settings.ema()};
  recipe.sparse = {calibrated_router(run, recipe.base.config, dataset), quantization};
  if (const v1::Lora& lora = settings.lora(); settings.has_lora()) {
    recipe.lora = {
        lora.rank(), lora.alpha() / lora.rank(), {run.job.seed(), training::Purpose::kLora}, settings.has_base_bits()};
  }
  return recipe;
}

bool has_last_checkpoint(const JobFiles& run) {
  const checkpoint::Checkpoints checkpoints(run.paths.finetune_checkpoints());
  return fs::exists(checkpoints.manifest_path(run.job.finetune().steps())) &&
         run.artifacts.faults(result_of(run, v1::STAGE_FINETUNE).provenance().products(), {}).empty();
}

void warn_of_uncorrected_export(const JobFiles& run) {
  const v1::Report exported = result_of(run, v1::STAGE_EXPORT);
  const v1::Finetune& settings = run.job.finetune();
  if (settings.ema() == 0 || exported.format_version() == 0 || exported.has_provenance()) return;
  spdlog::warn(
      "{} is an average that keeps {:.2g}% of the untuned weights; to export and evaluate the corrected one, "
      "remove it and tasks/evaluate while the last checkpoint is there",
      run.paths.model().string(), 100 * std::pow(settings.ema(), settings.steps()));
}

bool has_exported_weights(const JobFiles& run) {
  const fs::path model = run.paths.model();
  if (!fs::exists(model)) return false;
  const v1::Report exported = result_of(run, v1::STAGE_EXPORT);
  if (exported.format_version() == 0) {
    // Without its record the folder may be of an earlier training, but without checkpoints it is all that there is.
    const bool is_all = checkpoint::Checkpoints(run.paths.finetune_checkpoints()).newest_before() == 0;
    if (is_all) spdlog::warn("{} cannot be verified, and is taken as it is", model.string());
    return is_all;
  }
  const std::vector<std::string> faults = faults_of_export(run.paths, run.artifacts, exported);
  if (!faults.empty()) spdlog::warn("{}", faults.front());
  return faults.empty();
}

TunedModel tuned_model(const JobFiles& run, const data::Dataset& dataset) {
  const training::Recipe recipe = finetune_recipe(run, dataset, stored_quantization(run));
  const checkpoint::Checkpoints checkpoints(run.paths.finetune_checkpoints());
  const int64_t last = run.job.finetune().steps();
  const bool is_intact = has_last_checkpoint(run) && checkpoints.is_intact(last, {}, training::result_group(recipe));
  // What was exported from such a checkpoint has another average than the checkpoint now gives.
  const bool was_uncorrected = is_intact && recipe.ema > 0 && checkpoints.manifest(last)->version == 1;
  if ((is_intact && !was_uncorrected) || !has_exported_weights(run)) {
    if (is_intact) return from_checkpoint(recipe, checkpoints, last);
    throw PermanentError(checkpoints.path(last).string() +
                         " is missing or damaged; run the job again to redo its last steps");
  }
  spdlog::info("the tuned weights come from the exported model");
  return {model::open_dit(run.paths.model()), model::read_sparse_settings(run.paths.model()).value_or(*recipe.sparse)};
}

model::StoredSampling sampling_of(const v1::Job& job, const data::Dataset& dataset) {
  model::StoredSampling sampling =
      job.model().has_base() ? model::read_sampling(job.model().base()) : model::StoredSampling();
  sampling.sampler = sampler_of(job.model());
  sampling.negative_prompt = job.model().sampling().negative_prompt();
  sampling.grid = dataset.grid();
  if (trains_guidance(job)) sampling.trained_guidance = job.finetune().guidance();
  if (sampling.trained_guidance) sampling.sampler.guidance = 1;
  return sampling;
}

ArtifactList tuned_inputs(const JobFiles& run) {
  ArtifactList inputs = routed_inputs(run);
  const v1::Report tuning = result_of(run, v1::STAGE_FINETUNE);
  v1::Artifact& tuned = *inputs.Add();
  // The checkpoint's manifest stands for all of it, also once it has been deleted.
  if (!tuning.provenance().products().empty()) tuned = tuning.provenance().products(0);
  tuned.set_role(kTunedModel);
  return inputs;
}

}  // namespace sla2::engine
