#pragma once

#include "worker/engine/task/task_inputs.h"

// The outcome of stages 2 and 3. It is in their last checkpoints and, after the export, in the model folder. Either may
// be deleted.
namespace sla2::engine {

/// What pretraining trains, and how.
training::Recipe pretrain_recipe(const JobFiles& run, const data::Dataset& dataset);
/// The same for stage 2 or 3. Stage 3 starts from the last checkpoint of any stage 2, and trusts its files.
training::Recipe tuning_recipe(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage,
                               kernels::Quantization quantization);

/// Whether a stage still has the checkpoint that it finished with. Its files may be damaged.
bool has_last_checkpoint(const JobFiles& run, v1::Stage stage);
/// Whether those of its outcome are not.
bool has_intact_outcome(const JobFiles& run, v1::Stage stage);
/// Whether the model folder has the weights and the router that were exported from the last stage.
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

  training::Transformer transformer() const {
    return {weights, sparse && sparse->router.scheme.spec().is_sparse ? sparse : std::nullopt};
  }
};

/// What a checkpoint of that recipe holds. Trusts its files.
TunedModel from_checkpoint(const training::Recipe& recipe, const checkpoint::Checkpoints& checkpoints, int64_t step);

/// That of a stage's last one.
TunedModel outcome_of(const JobFiles& run, const data::Dataset& dataset, v1::Stage stage,
                      kernels::Quantization quantization);
/// That of the last stage, from wherever it is whole.
TunedModel tuned_model(const JobFiles& run, const data::Dataset& dataset);

/// How the model that a stage leaves is to be sampled.
model::StoredSampling sampling_of(const v1::Job& job, const data::Dataset& dataset, v1::Stage stage);

inline const std::string kTunedModel = "tuned model";
/// What stage 2 or 3 reads.
ArtifactList tuning_inputs(const JobFiles& run, v1::Stage stage);
/// The files behind tuned_model(), for all parts.
ArtifactList tuned_inputs(const JobFiles& run);

}  // namespace sla2::engine
