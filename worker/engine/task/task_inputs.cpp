#include "worker/engine/task/task_inputs.h"

#include <ATen/ATen.h>
#include <spdlog/spdlog.h>

#include "base/error.h"
#include "base/files.h"
#include "job/output/stored_run.h"
#include "job/output/task_files.h"
#include "job/spec/job_ranks.h"
#include "kernels/blocks.h"
#include "model/attention/sparse_attention.h"
#include "model/files/stored_parts.h"
#include "model/wan/given_loras.h"
#include "worker/engine/calibration/allocation.h"
#include "worker/engine/data/encoder.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

// Fine-tuning that an earlier release began has done without the base's router, and has to go on so.
bool began_without_router(const JobFiles& run) {
  const v1::Task& task = run.paths.task_of(tuning_stages(run.job).front());
  if (const std::optional<v1::Report> result = latest_result(run.paths, task)) {
    return find_role(result->provenance().inputs(), run.role(kRouter)) == nullptr;
  }
  const CheckpointFolder checkpoints(run.paths.checkpoints(task));
  for (int64_t step = checkpoints.newest_before(); step > 0; step = checkpoints.newest_before(step)) {
    if (const auto manifest = checkpoints.manifest(step))
      return find_role(manifest->origin.inputs(), run.role(kRouter)) == nullptr;
  }
  return false;
}

std::vector<fs::path> router_files(const JobFiles& run) {
  const v1::Job& job = run.job;
  if (!calibrates(job)) {
    const std::optional<model::RouterSettings> base = base_router_settings(job.model());
    if (!base || base->scheme != scheme_of(job) || began_without_router(run)) return {};
    const std::string source = transformer_sources(job.model()).at(run.part().index());
    if (const std::optional<fs::path> file = model::find_router(source)) return {*file};
    throw InputError(source + " has no router, though the other expert has one");
  }
  std::vector<fs::path> files{run.paths.router(tuned_sparsity(job))};
  if (job.attention().sparsity_per_layer()) {
    for (const double level : job.calibrate().sparsity()) files.push_back(run.paths.router(level));
  }
  return files;
}

model::Router inherited_router(const fs::path& file, double sparsity, const model::Grid& grid) {
  model::Router router = model::read_router(file);
  if (router.sparsity != sparsity) router.layer_sparsity.clear();
  router.sparsity = sparsity;
  for (int64_t index = 0; index < std::ssize(router.layers); ++index) {
    model::RouterLayer& layer = router.layers[index];
    if (!layer.contains(model::kAlphaLogit) || !router.grid) continue;
    layer.at(model::kAlphaLogit) =
        model::resample_alpha(layer.at(model::kAlphaLogit), *router.grid, grid, router.scheme.layout_of(index));
  }
  if (router.grid) router.grid = grid;
  return router;
}

}  // namespace

data::Dataset load_dataset(const JobFiles& run) {
  return {data::manifest_from_json(read_file(run.paths.dataset())), run.job.data().cache()};
}

model::PipelineSources part_sources(const v1::Job& job) {
  return {.text_encoder = text_encoder_source(job.model()), .codec = codec_source(job.model())};
}

training::Parallelism parallelism_of(const Context& context, parallel::Communicator& ranks) {
  const v1::Parallel& settings = context.job.parallel();
  return {.ranks = ranks,
          .device = context.device,
          .type = context.type,
          .sharding = settings.shard() == v1::Parallel::SHARD_FULL        ? parallel::Sharding::kFull
                      : settings.shard() == v1::Parallel::SHARD_OPTIMIZER ? parallel::Sharding::kOptimizer
                                                                          : parallel::Sharding::kNone,
          // An engine that runs a job alone has no ranks to share with.
          .sequence = std::min(settings.sequence(), ranks.size()),
          .recompute = settings.recompute(),
          .shard_ranks = std::min(settings.shard_ranks(), ranks.size()),
          .offload_weights = offloads(context.job, v1::Parallel::OFFLOAD_WEIGHTS),
          .offload_activations = offloads(context.job, v1::Parallel::OFFLOAD_ACTIVATIONS)};
}

std::vector<at::Tensor> encode_prompts(const Context& context, const std::vector<std::string>& prompts) {
  const std::string& source = text_encoder_source(context.job.model());
  const std::string identity = model::text_encoder_identity(source);
  const data::Cache cache(context.job.data().cache());
  on_every_rank(context.ranks, [&] {
    if (!context.is_leader()) return;
    data::CaptionEncoder encoder(source, context.device, cache);
    for (const std::string& prompt : prompts) encoder.encode(prompt, data::caption_key(identity, prompt), "a prompt");
  });
  std::vector<at::Tensor> features;
  features.reserve(prompts.size());
  for (const std::string& prompt : prompts) features.push_back(cache.read(data::caption_key(identity, prompt)).tensor);
  return features;
}

at::Tensor negative_features(const Context& context) {
  return encode_prompts(context, {context.job.model().sampling().negative_prompt()}).front();
}

training::NoiseLevels noise_levels(const Context& context, const v1::Training& settings) {
  training::NoiseLevels levels{.logit_normal = settings.timesteps() == v1::TIMESTEPS_LOGIT_NORMAL};
  if (settings.has_shift()) levels.shift = settings.shift();
  if (const v1::Sigma& sigma = settings.sigma(); settings.has_sigma()) {
    levels.least = sigma.min();
    levels.most = sigma.max();
    levels.mean = sigma.mean();
    if (sigma.has_width()) levels.width = sigma.width();
  }
  if (const v1::SigmaRange& part = context.task.sigma(); context.task.has_sigma()) {
    levels.least = std::clamp(levels.least, part.min(), part.max());
    levels.most = std::clamp(levels.most, part.min(), part.max());
  }
  return levels;
}

int64_t held_out_levels(const v1::Job& job) {
  // A job that only pretrains has no evaluate section.
  constexpr int64_t kUsualLevels = 4;
  return job.has_evaluate() ? job.evaluate().timesteps() : kUsualLevels;
}

model::DitSource given_weights(const JobFiles& run) {
  const v1::Model& model = run.job.model();
  // The job's kind may have been written by hand, or for files that have since been replaced.
  transformer_config(model);
  model::DitSource weights = model::open_dit(transformer_sources(model).at(run.part().index()));
  for (const v1::GivenLora& lora : model.loras()) {
    if (is_for(lora, run.part())) weights = model::with_lora(weights, lora.path(), lora.strength());
  }
  return weights;
}

model::DitSource initial_weights(const JobFiles& run, const data::Dataset& dataset) {
  if (!run.job.model().has_new_()) return given_weights(run);
  model::DitConfig config = new_config(run.job.model());
  config.text_dim = dataset.text_width();
  return model::random_weights(config, run.job.seed() + run.part().index());
}

model::DitSource base_weights(const JobFiles& run, const data::Dataset& dataset) {
  return run.job.has_pretrain() ? model::open_dit(run.paths.pretrained()) : initial_weights(run, dataset);
}

std::vector<v1::CalibrationReport> calibrated_levels(const JobFiles& run) {
  std::vector<v1::CalibrationReport> levels;
  for (const v1::Task& task : run.paths.plan()) {
    if (task.stage() != v1::STAGE_CALIBRATE || task.part() != run.part().name) continue;
    const std::optional<v1::Report> result = read_result(run.paths.result(task));
    if (!result || result->calibrate_size() != 1) {
      throw PermanentError(run.paths.result(task).string() + " is missing or damaged; remove it and run the job again");
    }
    levels.push_back(result->calibrate(0));
  }
  return levels;
}

model::Router calibrated_router(const JobFiles& run, const model::DitConfig& config, const data::Dataset& dataset) {
  const v1::Job& job = run.job;
  const double sparsity = tuned_sparsity(job);
  if (!calibrates(job)) {
    if (const std::vector<fs::path> files = router_files(run); !files.empty()) {
      model::Router router = inherited_router(files.front(), sparsity, dataset.grid());
      model::check_router_fits(router, config);
      return router;
    }
    return model::top_k_router(config.layers, config.heads, config.head_dim(), dataset.grid(), sparsity,
                               scheme_of(job));
  }
  const auto router_at = [&](double level) {
    model::Router router = model::read_router(run.paths.router(level));
    model::check_router_fits(router, config);
    return router;
  };
  model::Router router = router_at(sparsity);
  if (!job.attention().sparsity_per_layer() || !router.scheme.spec().is_sla2) return router;

  const std::vector<v1::CalibrationReport> levels = calibrated_levels(run);
  const std::vector<size_t> chosen =
      calibration::allocate_levels(levels, kernels::kept_blocks(levels.front().key_blocks(), sparsity));
  std::vector<model::Router> routers;
  routers.reserve(levels.size());
  for (const v1::CalibrationReport& level : levels) routers.push_back(router_at(level.sparsity()));
  for (size_t layer = 0; layer < chosen.size(); ++layer) {
    router.layers.at(layer) = routers[chosen[layer]].layers[layer];
    router.layer_sparsity.push_back(routers[chosen[layer]].sparsity);
  }
  return router;
}

kernels::Quantization stored_quantization(const JobFiles& run) {
  if (!scheme_of(run.job).spec().is_sla2) return kernels::Quantization::kNone;
  switch (stored_job(run.job.output()).attention().quantization()) {
    case v1::Attention::QUANTIZATION_NONE:
      return kernels::Quantization::kNone;
    case v1::Attention::QUANTIZATION_INT8:
      return kernels::Quantization::kInt8;
    case v1::Attention::QUANTIZATION_FP8:
      return kernels::Quantization::kFp8;
    default:
      throw InputError(run.paths.job().string() +
                       " has lost the quantization that fine-tuning chose; write it there as report.json gives it");
  }
}

ArtifactList initial_inputs(const JobFiles& run, bool with_clips) {
  ArtifactList inputs = model_inputs(run.job.model(), run.artifacts);
  if (with_clips) inputs.Add(run.artifacts.input(kClips, run.paths.dataset(), {run.paths.dataset()}));
  return inputs;
}

ArtifactList base_inputs(const JobFiles& run) {
  ArtifactList inputs = initial_inputs(run);
  if (run.job.has_pretrain()) {
    const model::PartFiles files(run.paths.pretrained(), model::Part::kDit);
    inputs.Add(run.artifacts.input(run.role("pretrained model"), files.location(), files.all()));
  }
  return inputs;
}

ArtifactList routed_inputs(const JobFiles& run) {
  ArtifactList inputs = base_inputs(run);
  if (const std::vector<fs::path> files = router_files(run); !files.empty()) {
    inputs.Add(run.artifacts.input(run.role(kRouter), files.front(), files));
  }
  return inputs;
}

}  // namespace sla2::engine
