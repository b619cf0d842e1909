#pragma once

#include "worker/engine/task/task_inputs.h"

// Stage 2's outcome, which is in its last checkpoint and, after the export, in the model folder. Either may be deleted.
namespace sla2::engine {

/// What stage 2 trains, and how.
training::Recipe finetune_recipe(const Context& context, const data::Dataset& dataset,
                                 kernels::Quantization quantization);

/// Whether that checkpoint is the one that fine-tuning finished with. Its files may still be damaged.
bool has_last_checkpoint(const Context& context);
/// Whether the model folder has the weights and the router that were exported from it.
bool has_exported_weights(const Context& context);
/// An earlier release exported the moving average without its correction.
void warn_of_uncorrected_export(const Context& context);

struct TunedModel {
  /// With any LoRA merged in.
  model::DitSource weights;
  model::SparseSettings sparse;
  /// Empty without the checkpoint.
  model::Lora lora;
};

TunedModel tuned_model(const Context& context, const data::Dataset& dataset);

inline const std::string kTunedModel = "tuned model";
ArtifactList tuned_inputs(const Context& context);

}  // namespace sla2::engine
