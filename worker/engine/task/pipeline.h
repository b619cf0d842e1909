#pragma once

#include "worker/engine/task/tuned_model.h"

namespace sla2::engine {

using training::Transformer;

/// All that making videos takes.
struct Pipeline {
  model::ModelSpec spec;
  /// One for each of its parts.
  std::vector<Transformer> transformers;
  model::PipelineSources parts;
  model::StoredSampling sampling;
};

/// Of the model that a job's last stage has left.
Pipeline tuned_pipeline(const JobFiles& run, const data::Dataset& dataset);

/// From a model, a checkpoint, or a job's output folder. That gives its checkpoint of `step`, or else its export if
/// it has finished, or else its newest whole checkpoint. `low_noise` is as model.low_noise. Throws InputError.
Pipeline open_pipeline(const std::string& source, std::optional<int64_t> step = {}, const std::string& low_noise = "");

/// As a model folder that stands alone.
void write_model(const Pipeline& pipeline, const std::filesystem::path& folder);

}  // namespace sla2::engine
