#pragma once

#include "job/output/given_inputs.h"
#include "job/spec/job_model.h"
#include "kernels/quantization.h"
#include "model/attention/router.h"
#include "model/wan/dit.h"
#include "model/wan/model_folder.h"
#include "worker/engine/data/dataset.h"
#include "worker/engine/task/context.h"
#include "worker/engine/training/flow_matching.h"
#include "worker/engine/training/frozen_model.h"
#include "worker/engine/training/trainee.h"

// What a stage takes over from the stages before it, or from the job where the job has no such stage.
namespace sla2::engine {

data::Dataset load_dataset(const JobFiles& run);

/// Where the job's text encoder and codec come from.
model::PipelineSources part_sources(const v1::Job& job);

/// How the job's settings have `ranks`, which are the task's or some of them, share a model.
training::Parallelism parallelism_of(const Context& context, parallel::Communicator& ranks);

/// Each prompt's features, through the job's cache. All ranks call it together, before they load the model: the leader
/// may have to load the text encoder.
std::vector<at::Tensor> encode_prompts(const Context& context, const std::vector<std::string>& prompts);
/// The same for the negative prompt of model.sampling.
at::Tensor negative_features(const Context& context);

/// The levels that a stage's settings give, cut off at the range of the task's part of the model.
training::NoiseLevels noise_levels(const Context& context, const v1::Training& settings);
/// The timesteps at which each held-out clip is noised.
int64_t held_out_levels(const v1::Job& job);

/// model.base with model.loras. Like all below, it is of the run's part.
model::DitSource given_weights(const JobFiles& run);
/// What the job starts from: those, or random weights for model.new.
model::DitSource initial_weights(const JobFiles& run, const data::Dataset& dataset);
/// What stage 1 calibrates: the initial weights, after pretraining if the job has any.
model::DitSource base_weights(const JobFiles& run, const data::Dataset& dataset);

/// Stage 1's errors, by rising sparsity.
std::vector<v1::CalibrationReport> calibrated_levels(const JobFiles& run);
/// Stage 1's router, with each layer from its own level if the job asks for that; or else that of a converted base
/// model; or else the untrained router.
model::Router calibrated_router(const JobFiles& run, const model::DitConfig& config, const data::Dataset& dataset);
/// The quantization that stage 2 or 3 has settled on.
kernels::Quantization stored_quantization(const JobFiles& run);

inline const std::string kRouter = "router";

/// The files behind load_dataset() and initial_weights(); with base_weights() in its place; and with
/// calibrated_router() too.
ArtifactList initial_inputs(const JobFiles& run, bool with_clips = true);
ArtifactList base_inputs(const JobFiles& run);
ArtifactList routed_inputs(const JobFiles& run);

}  // namespace sla2::engine
