#pragma once

#include "worker/engine/task/tuned_model.h"

namespace sla2::engine {

/// All that making videos takes.
struct Pipeline {
  model::DitSource weights;
  /// Absent with full attention.
  std::optional<model::SparseSettings> sparse;
  model::PipelineSources parts;
  model::StoredSampling sampling;
};

/// Of the model that a stage has left.
Pipeline pipeline_of(const JobFiles& run, const data::Dataset& dataset, const TunedModel& tuned, v1::Stage stage);

/// From a model, a checkpoint, or a job's output folder. That gives its checkpoint of `step`, or else its export if
/// it has finished, or else its newest whole checkpoint. Throws InputError.
Pipeline open_pipeline(const std::string& source, std::optional<int64_t> step = {});

/// As a model folder that stands alone.
void write_model(const Pipeline& pipeline, const std::filesystem::path& folder);

}  // namespace sla2::engine
