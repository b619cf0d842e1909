#pragma once

#include "worker/engine/task/stage.h"
#include "worker/engine/task/train.h"

// What stages 2 and 3 share.
namespace sla2::engine {

/// What the task's stage starts from. All ranks make it together.
struct Tuning {
  /// Settles the job's quantization. Unless training `sees_quantization`, the recipe has none.
  Tuning(const Context& context, bool sees_quantization);

  data::Dataset dataset;
  training::Recipe recipe;
  v1::Report result;
};

/// Throws on all ranks unless an earlier stage's task for that part has its last checkpoint.
void require_outcome(const Context& context, const JobFiles& part, v1::Stage stage);

/// A stage that leaves its outcome in its last checkpoint.
Stage tuning_stage(v1::Report (*run)(const Context&)) noexcept;

}  // namespace sla2::engine
