#pragma once

#include "worker/engine/task/task_inputs.h"

// Stage 2's outcome, which is in its last checkpoint and, after the export, in the model folder. Either may be deleted.
namespace sla2::engine {

/// What pretraining and stage 2 train, and how.
training::Recipe pretrain_recipe(const JobFiles& run, const data::Dataset& dataset);
training::Recipe finetune_recipe(const JobFiles& run, const data::Dataset& dataset, kernels::Quantization quantization);

/// Whether that checkpoint is the one that fine-tuning finished with. Its files may still be damaged.
bool has_last_checkpoint(const JobFiles& run);
/// Whether the model folder has the weights and the router that were exported from it.
bool has_exported_weights(const JobFiles& run);
/// An earlier release exported the moving average without its correction.
void warn_of_uncorrected_export(const JobFiles& run);

struct TunedModel {
  /// With any LoRA merged in.
  model::DitSource weights;
  /// Absent after pretraining.
  std::optional<model::SparseSettings> sparse;
  /// Empty without the checkpoint.
  model::Lora lora;
};

/// What a checkpoint of that recipe holds. Trusts its files.
TunedModel from_checkpoint(const training::Recipe& recipe, const checkpoint::Checkpoints& checkpoints, int64_t step);

TunedModel tuned_model(const JobFiles& run, const data::Dataset& dataset);

/// How the job's model is to be sampled.
model::StoredSampling sampling_of(const v1::Job& job, const data::Dataset& dataset);

inline const std::string kTunedModel = "tuned model";
ArtifactList tuned_inputs(const JobFiles& run);

}  // namespace sla2::engine
