#pragma once

#include "kernels/quantization.h"
#include "model/dit.h"
#include "model/model_folder.h"
#include "model/router.h"
#include "worker/data/dataset.h"
#include "worker/stages/context.h"

// What a stage takes over from the stages before it, or from the job where the job has no such stage.
namespace sla2::stages {

data::Dataset load_dataset(const Context& context);

/// Where the job's text encoder and codec come from.
model::PipelineSources part_sources(const v1::Job& job);

/// Throws InputError if model.base cannot be loaded or does not fit the text encoder. Reads no weight.
void check_base_model(const v1::Job& job);

/// The model that the job starts from: model.base, or model.new with random weights.
model::Dit load_initial_model(const Context& context, const data::Dataset& dataset);

/// A model with SLA2 for its self-attention.
struct SparseModel {
  model::Dit dit;
  model::SparseSettings settings;

  model::SelfAttention attention() const { return model::sparse_attention(settings.router, settings.quantization); }
  /// The part of the router that stage 2 trains.
  model::NamedTensors alphas() const;
};

/// The model that stage 1 calibrates: the initial model, after pretraining if the job has any.
model::Dit load_base_model(const Context& context, const data::Dataset& dataset);

/// The base model with stage 1's router, or with the top-k router if the job has no stage 1.
SparseModel load_calibrated_model(const Context& context, const data::Dataset& dataset);

/// Overwrites the calibrated model with the outcome of stage 2.
void apply_finetuning(const Context& context, const SparseModel& model);

}  // namespace sla2::stages
