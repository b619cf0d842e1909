#include "worker/engine/task/pipeline.h"

#include <spdlog/spdlog.h>

#include <ranges>

#include "base/error.h"
#include "job/output/stored_run.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

Pipeline open_model(const std::string& source) {
  const std::optional<fs::path> router = model::find_router(source);
  return {.weights = model::open_dit(source),
          .sparse = router ? model::read_sparse_settings(router->parent_path().parent_path()) : std::nullopt,
          .parts = {source, source},
          .sampling = model::read_sampling(source)};
}

Pipeline open_checkpoint(const JobFiles& run, const v1::Task& task, std::optional<int64_t> wanted) {
  const checkpoint::Checkpoints checkpoints(run.paths.checkpoints(task));
  const std::vector<int64_t> steps = checkpoints.steps();
  const auto step = std::ranges::find_if(
      steps, [&](int64_t one) { return one == wanted.value_or(one) && checkpoints.is_intact(one); });
  if (step == steps.end()) {
    const bool follows = task.stage() == v1::STAGE_FEW_STEP && run.job.has_finetune();
    throw InputError(fmt::format("{} has no whole checkpoint{}{}; {}{}", run.paths.root().string(),
                                 wanted ? fmt::format(" of step {}", *wanted) : "", follows ? " in few_step" : "",
                                 checkpoints.describe(),
                                 follows ? ". For one of finetune, give its folder in checkpoints/" : ""));
  }
  const bool is_tuned = is_tuning(task.stage());
  if (task.stage() == v1::STAGE_FEW_STEP && run.job.has_finetune() && !has_intact_outcome(run, v1::STAGE_FINETUNE))
    throw InputError("a checkpoint of few_step needs the last one of finetune, which is missing or damaged");
  const ArtifactList present = is_tuned ? tuning_inputs(run, task.stage()) : initial_inputs(run);
  if (const v1::Artifact* changed = find_changed(checkpoints.manifest(*step)->origin.inputs(), present)) {
    throw InputError(
        fmt::format("{}, has changed since the checkpoint was trained with it", run.artifacts.describe(*changed)));
  }
  spdlog::info("taking step {} of {} in {}", *step, short_name(task), run.paths.root().string());
  const data::Dataset dataset = load_dataset(run);
  const training::Recipe recipe =
      is_tuned ? tuning_recipe(run, dataset, task.stage(), stored_quantization(run)) : pretrain_recipe(run, dataset);
  return pipeline_of(run, dataset, from_checkpoint(recipe, checkpoints, *step), task.stage());
}

// `checkpoints` is the folder to take it from, or empty for that of the last stage that has any.
Pipeline open_run(const fs::path& folder, const fs::path& checkpoints, std::optional<int64_t> step) {
  const StoredRun stored(folder);
  const Artifacts artifacts(stored.whole_job().output());
  const JobFiles run{stored.job(), stored.paths(), artifacts};
  if (tunes(run.job) && checkpoints.empty() &&
      (!step || step == run.paths.task_of(tuning_stages(run.job).back()).steps()) &&
      fs::exists(run.paths.result(run.paths.task_of(v1::STAGE_EXPORT))) && has_exported_weights(run)) {
    return open_model(run.paths.model());
  }
  for (const v1::Task& task : run.paths.plan() | std::views::reverse) {
    if (!is_tuning(task.stage()) && task.stage() != v1::STAGE_PRETRAIN) continue;
    const CheckpointFolder own(run.paths.checkpoints(task));
    if (checkpoints.empty() ? own.newest_before() > 0 : own.folder() == checkpoints)
      return open_checkpoint(run, task, step);
  }
  throw InputError(checkpoints.empty() ? folder.string() + (step ? " has no checkpoint of a model"
                                                                 : " has no checkpoint of a model, and no whole export")
                                       : checkpoints.string() + " holds routers, and no model");
}

}  // namespace

Pipeline pipeline_of(const JobFiles& run, const data::Dataset& dataset, const TunedModel& tuned, v1::Stage stage) {
  const bool is_sparse = tuned.sparse && tuned.sparse->router.scheme.spec().is_sparse;
  return {tuned.weights, is_sparse ? tuned.sparse : std::nullopt, part_sources(run.job),
          sampling_of(run.job, dataset, stage)};
}

Pipeline open_pipeline(const std::string& source, std::optional<int64_t> step) {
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
  model::write_pipeline(folder, pipeline.weights, pipeline.parts, pipeline.sampling);
  if (pipeline.sparse) model::write_sparse_settings(folder, *pipeline.sparse);
}

}  // namespace sla2::engine
