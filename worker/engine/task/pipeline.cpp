#include "worker/engine/task/pipeline.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <ranges>

#include "base/error.h"
#include "job/output/stored_run.h"
#include "job/remote/hub.h"
#include "model/files/relatives.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

Pipeline open_model(const std::string& source, const std::string& low_noise = "") {
  remote::download_named({{source, model::Part::kDit}, {low_noise, model::Part::kDit}});
  const model::StoredModel stored = model::identify_model(source, low_noise);
  for (const std::string& doubt : model::doubts_about(stored)) spdlog::warn("{}", doubt);
  Pipeline pipeline{
      .spec = stored.spec, .parts = {source, source}, .sampling = model::read_sampling(source, stored.spec)};
  for (const std::string& transformer : stored.transformers) {
    Transformer& own = pipeline.transformers.emplace_back(Transformer{model::open_dit(transformer)});
    if (!model::find_router(transformer)) continue;
    const fs::path folder = model::PartFiles(transformer, model::Part::kDit).location();
    own.sparse = model::read_sparse_settings(folder.parent_path(), model::place_in_pipeline(folder).value());
  }
  return pipeline;
}

Pipeline pipeline_of(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage,
                     const std::function<TunedModel(const JobFiles&)>& open_part) {
  Pipeline pipeline{
      .spec = model_spec(run.job), .parts = part_sources(run.job), .sampling = sampling_of(run.job, dataset, stage)};
  for (const JobFiles& part : run.each_part()) pipeline.transformers.push_back(open_part(part).transformer());
  return pipeline;
}

CheckpointFolder checkpoints_of(const OutputPaths& part, v1::Stage stage) {
  return CheckpointFolder(part.checkpoints(part.task_of(stage)));
}

training::Recipe recipe_of(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage) {
  return is_tuning(stage) ? tuning_recipe(run, dataset, stage, stored_quantization(run))
                          : pretrain_recipe(run, dataset);
}

TunedModel open_checkpoint(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage,
                           std::optional<int64_t> wanted) {
  const v1::Task& task = run.paths.task_of(stage);
  const checkpoint::Checkpoints checkpoints(run.paths.checkpoints(task));
  const std::vector<int64_t> steps = checkpoints.steps();
  const auto step = std::ranges::find_if(
      steps, [&](int64_t one) { return one == wanted.value_or(one) && checkpoints.is_intact(one); });
  const bool follows = stage == v1::STAGE_FEW_STEP && run.job.has_finetune();
  if (step == steps.end()) {
    throw InputError(fmt::format("{} has no whole checkpoint{}{}; {}{}", run.paths.root().string(),
                                 wanted ? fmt::format(" of step {}", *wanted) : "",
                                 follows || model::is_expert(task.part()) ? " in " + short_name(task) : "",
                                 checkpoints.describe(),
                                 follows ? ". For one of finetune, give its folder in checkpoints/" : ""));
  }
  if (follows && !has_intact_outcome(run, v1::STAGE_FINETUNE))
    throw InputError("a checkpoint of few_step needs the last one of finetune, which is missing or damaged");
  const ArtifactList present = is_tuning(stage) ? tuning_inputs(run, stage) : initial_inputs(run);
  if (const v1::Artifact* changed = find_changed(checkpoints.manifest(*step)->origin.inputs(), present)) {
    throw InputError(
        fmt::format("{}, has changed since the checkpoint was trained with it", run.artifacts.describe(*changed)));
  }
  spdlog::info("taking step {} of {} in {}", *step, short_name(task), run.paths.root().string());
  return from_checkpoint(recipe_of(run, dataset, stage), checkpoints, *step);
}

// Experts seldom stand at the same step. Where only one has that of `step`, the other is taken as far as it has come.
Pipeline open_stage(const JobFiles& run, v1::Stage stage, std::optional<int64_t> step) {
  const auto has_it = [&](const OutputPaths& part) {
    const CheckpointFolder own = checkpoints_of(part, stage);
    return step ? fs::exists(own.path(*step)) : own.newest_before() > 0;
  };
  const bool has_any = std::ranges::any_of(run.paths.each_part(), has_it);
  const data::Dataset dataset = load_dataset(run);
  return pipeline_of(run, dataset, stage, [&](const JobFiles& part) -> TunedModel {
    if (has_it(part.paths) || !has_any) return open_checkpoint(part, dataset, stage, step);
    const std::string name = short_name(part.paths.task_of(stage));
    if (checkpoints_of(part.paths, stage).newest_before() > 0) {
      spdlog::warn("{} has no checkpoint of step {}, so its newest is taken", name, step.value());
      return open_checkpoint(part, dataset, stage, {});
    }
    if (stage == v1::STAGE_FEW_STEP || fs::exists(part.paths.result(part.paths.task_of(stage))))
      return open_checkpoint(part, dataset, stage, step);
    spdlog::warn("{} has no checkpoint yet, so that expert is taken as it starts", name);
    const training::Recipe recipe = recipe_of(part, dataset, stage);
    return {recipe.base, recipe.sparse};
  });
}

// `checkpoints` is the folder to take it from, or empty for that of the last stage that has any.
Pipeline open_run(const fs::path& folder, const fs::path& checkpoints, std::optional<int64_t> step) {
  const StoredRun stored(folder);
  const Artifacts artifacts(stored.whole_job().output());
  const JobFiles run{stored.job(), stored.paths(), artifacts};
  if (tunes(run.job) && checkpoints.empty() && (!step || step == run.paths.task_of(last_tuning(run.job)).steps()) &&
      fs::exists(run.paths.result(run.paths.task_of(v1::STAGE_EXPORT))) && has_exported_weights(run)) {
    return open_model(run.paths.model());
  }
  remote::download_named(remote::part_sources_of(run.job.model()));
  for (const v1::Task& task : run.paths.plan() | std::views::reverse) {
    const v1::Stage stage = task.stage();
    if (!is_tuning(stage) && stage != v1::STAGE_PRETRAIN) continue;
    // In stage 3 the first expert comes before the second, and makes no video without it.
    if (checkpoints.empty() && stage == v1::STAGE_FEW_STEP && task.part() == model::kHighNoise) continue;
    const CheckpointFolder own(run.paths.checkpoints(task));
    if (checkpoints.empty() ? own.newest_before() > 0 : own.folder() == checkpoints)
      return open_stage(run, stage, step);
  }
  throw InputError(checkpoints.empty() ? folder.string() + (step ? " has no checkpoint of a model"
                                                                 : " has no checkpoint of a model, and no whole export")
                                       : checkpoints.string() + " holds routers, and no model");
}

}  // namespace

Pipeline tuned_pipeline(const JobFiles& run, const data::Dataset& dataset) {
  return pipeline_of(run, dataset, last_tuning(run.job),
                     [&](const JobFiles& part) { return tuned_model(part, dataset); });
}

Pipeline open_pipeline(const std::string& source, std::optional<int64_t> step, const std::string& low_noise) {
  if (!low_noise.empty()) return open_model(source, low_noise);
  if (holds_a_job(source)) return open_run(source, {}, step);
  if (step) throw InputError(source + " is no job's output folder, so it has no steps to choose from");
  const fs::path path = (fs::weakly_canonical(fs::absolute(source)) / "").parent_path();
  if (step_of(path) == 0 && !fs::exists(path / CheckpointFolder::kManifest)) return open_model(source);
  const std::optional<fs::path> run = run_around(path);
  if (run) return open_run(*run, path.parent_path(), step_of(path));
  if (!fs::exists(path / CheckpointFolder::kManifest)) return open_model(source);
  throw InputError(source +
                   " needs its job's settings and router; put it back into checkpoints/ of that job's output folder");
}

void write_model(const Pipeline& pipeline, const fs::path& folder) {
  std::vector<model::DitSource> weights;
  std::ranges::transform(pipeline.transformers, std::back_inserter(weights), &Transformer::weights);
  model::write_pipeline(folder, weights, pipeline.parts, pipeline.sampling);
  for (size_t part = 0; part < weights.size(); ++part) {
    if (const auto& sparse = pipeline.transformers[part].sparse) model::write_sparse_settings(folder, *sparse, part);
  }
}

}  // namespace sla2::engine
