#pragma once

#include "worker/engine/task/task_inputs.h"

namespace sla2::engine {

/// The values that the checkpoint of finetune.from gives to what the recipe trains. All ranks call it together.
/// Throws InputError if the checkpoint is damaged, or does not fit.
model::TensorSource starting_values(const Context& context, const data::Dataset& dataset, training::Recipe recipe);

}  // namespace sla2::engine
