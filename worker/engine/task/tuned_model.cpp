#include "worker/engine/task/tuned_model.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <cmath>

#include "base/error.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

v1::Report result_of(const JobFiles& run, v1::Stage stage) {
  return latest_result(run.paths, run.paths.task_of(stage)).value_or(v1::Report());
}

checkpoint::Checkpoints checkpoints_of(const JobFiles& run, v1::Stage stage) {
  return checkpoint::Checkpoints(run.paths.checkpoints(run.paths.task_of(stage)));
}

int64_t last_step(const JobFiles& run, v1::Stage stage) { return run.paths.task_of(stage).steps(); }

ArtifactList inputs_after(const JobFiles& run, v1::Stage stage, const std::string& role) {
  ArtifactList inputs = routed_inputs(run);
  const v1::Report tuning = result_of(run, stage);
  v1::Artifact& tuned = *inputs.Add();
  // The checkpoint's manifest stands for all of it, also once it has been deleted.
  if (!tuning.provenance().products().empty()) tuned = tuning.provenance().products(0);
  tuned.set_role(run.role(role));
  return inputs;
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
  tuned.weights.take = [take, shapes = model::parameter_shapes(base.config)](const std::string& name) {
    return take(name, shapes.at(name));
  };
  if (!recipe.lora) return tuned;
  tuned.lora.scale = recipe.lora->scale;
  for (const auto& [name, shape] : model::lora_shapes(base.config, recipe.lora->rank)) {
    tuned.lora.tensors[name] = take(name, shape);
  }
  tuned.weights.take = [base, trained = tuned.weights.take, lora = tuned.lora](const std::string& name) {
    if (model::is_of_intervals(name)) return trained(name);
    return model::Linear{.weight = {base.take(name)}, .updates = lora.updates_of(name)}.merged();
  };
  return tuned;
}

TunedModel outcome_of(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage,
                      kernels::Quantization quantization) {
  return from_checkpoint(tuning_recipe(run, dataset, stage, quantization), checkpoints_of(run, stage),
                         last_step(run, stage));
}

training::Recipe pretrain_recipe(const JobFiles& run, const data::Dataset& dataset) {
  const v1::Pretrain& settings = run.job.pretrain();
  return {.base = initial_weights(run, dataset),
          .learning_rate = settings.learning_rate(),
          .weight_decay = settings.weight_decay(),
          .ema = settings.ema()};
}

training::Recipe tuning_recipe(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage,
                               kernels::Quantization quantization) {
  const v1::Job& job = run.job;
  const bool is_few_step = stage == v1::STAGE_FEW_STEP;
  const v1::Training settings = training_settings(job, stage);
  training::Recipe recipe{
      .learning_rate = settings.learning_rate(),
      .alpha_learning_rate = is_few_step ? job.few_step().alpha_learning_rate() : job.finetune().alpha_learning_rate(),
      .weight_decay = settings.weight_decay(),
      .ema = settings.ema(),
      .has_other_teacher = is_few_step && job.has_finetune()};
  if (recipe.has_other_teacher) {
    const TunedModel tuned = outcome_of(run, dataset, v1::STAGE_FINETUNE, quantization);
    recipe.base = tuned.weights;
    recipe.sparse = tuned.sparse;
  } else {
    recipe.base = base_weights(run, dataset);
    recipe.sparse = {calibrated_router(run, recipe.base.config, dataset), quantization};
  }
  recipe.base.config.int8_linear = has_int8_linear(job);
  if (is_few_step) recipe.base = model::with_intervals(recipe.base, job.few_step().intervals());
  if (const v1::Lora* lora = lora_settings(job, stage)) {
    const training::Key key(job.seed(), training::Purpose::kLora);
    // Stage 2 has taken the first keys, one for each matrix.
    recipe.lora = {lora->rank(), lora->alpha() / lora->rank(), is_few_step ? key[UINT64_MAX] : key,
                   !is_few_step && job.finetune().has_base_bits()};
  }
  return recipe;
}

bool has_last_checkpoint(const JobFiles& run, v1::Stage stage) {
  return fs::exists(checkpoints_of(run, stage).manifest_path(last_step(run, stage))) &&
         run.artifacts.faults(result_of(run, stage).provenance().products(), {}).empty();
}

bool has_intact_outcome(const JobFiles& run, v1::Stage stage) {
  const std::string& group = training::result_group({.ema = training_settings(run.job, stage).ema()});
  return has_last_checkpoint(run, stage) && checkpoints_of(run, stage).is_intact(last_step(run, stage), {}, group);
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
    const auto has_checkpoints = [&](v1::Stage stage) { return checkpoints_of(run, stage).newest_before() > 0; };
    const bool is_all = std::ranges::none_of(tuning_stages(run.job), has_checkpoints) &&
                        fs::exists(run.paths.interval_layers()) == run.job.has_few_step();
    if (is_all) spdlog::warn("{} cannot be verified, and is taken as it is", model.string());
    return is_all;
  }
  const std::vector<std::string> faults = faults_of_export(run.paths, run.artifacts, exported);
  if (!faults.empty()) spdlog::warn("{}", faults.front());
  return faults.empty();
}

TunedModel tuned_model(const JobFiles& run, const data::Dataset& dataset) {
  const std::vector<v1::Stage> stages = tuning_stages(run.job);
  const v1::Stage last = stages.back();
  const auto lost = std::ranges::find_if(stages, [&](v1::Stage stage) { return !has_intact_outcome(run, stage); });
  const bool is_intact = lost == stages.end();
  // What was exported from such a checkpoint has another average than the checkpoint now gives.
  const bool was_uncorrected = is_intact && training_settings(run.job, last).ema() > 0 &&
                               checkpoints_of(run, last).manifest(last_step(run, last))->version == 1;
  if ((is_intact && !was_uncorrected) || !has_exported_weights(run)) {
    if (is_intact) return outcome_of(run, dataset, last, stored_quantization(run));
    throw PermanentError(checkpoints_of(run, *lost).path(last_step(run, *lost)).string() +
                         " is missing or damaged; run the job again to redo its last steps");
  }
  spdlog::info("the tuned weights come from the exported model");
  TunedModel tuned{model::open_dit(run.paths.exported_transformer()),
                   model::read_sparse_settings(run.paths.model(), run.part().index())};
  tuned.weights.config.int8_linear = has_int8_linear(run.job);
  if (!tuned.sparse) tuned.sparse = {calibrated_router(run, tuned.weights.config, dataset), stored_quantization(run)};
  return tuned;
}

model::StoredSampling sampling_of(const v1::Job& job, const data::Dataset& dataset, v1::Stage stage) {
  model::StoredSampling sampling =
      job.model().has_base() ? model::read_sampling(job.model().base(), model_spec(job)) : model::StoredSampling();
  const bool is_few_step = stage == v1::STAGE_FEW_STEP;
  sampling.sampler = is_few_step ? few_step_sampler(job) : sampler_of(job.model());
  sampling.negative_prompt = job.model().sampling().negative_prompt();
  sampling.video = dataset.space().video_of(dataset.grid());
  if (!is_tuning(stage)) return sampling;
  sampling.int8_linear = has_int8_linear(job);
  const double guidance = trained_guidance(job, stage);
  if (guidance > 1 || (is_few_step && !sampling.trained_guidance)) sampling.trained_guidance = guidance;
  if (sampling.trained_guidance) sampling.sampler.guidance = 1;
  return sampling;
}

ArtifactList tuning_inputs(const JobFiles& run, v1::Stage stage) {
  const bool follows_stage_two = stage == v1::STAGE_FEW_STEP && run.job.has_finetune();
  return follows_stage_two ? inputs_after(run, v1::STAGE_FINETUNE, "model of stage 2") : routed_inputs(run);
}

ArtifactList tuned_inputs(const JobFiles& run) {
  ArtifactList all;
  for (const JobFiles& part : run.each_part()) {
    for (const v1::Artifact& input : inputs_after(part, last_tuning(run.job), kTunedModel)) {
      if (find_role(all, input.role()) == nullptr) *all.Add() = input;
    }
  }
  return all;
}

}  // namespace sla2::engine
