#pragma once

#include <functional>
#include <optional>

#include "worker/checkpoint/checkpoints.h"
#include "worker/stages/context.h"

namespace sla2::stages {

/// The names of a checkpoint's groups.
inline const std::string kWeights = "weights";
inline const std::string kOptimizer = "optimizer";

/// Takes a step, counted from 1, and gives its loss, gradient norm and learning rate; a step that it skipped has no
/// loss. It gives nothing, on all ranks alike, if it left the state untouched because the task is asked to stop.
using StepFunction = std::function<std::optional<v1::Step>(int64_t step)>;

/// Takes the task's steps, starting from its newest intact checkpoint. `state` is all that the steps change.
/// Saves at each interval, after the last step, and before it throws Stopped.
/// Throws PermanentError after a run of skipped steps.
void run_steps(const Context& context, const checkpoint::State& state, int64_t checkpoint_every,
               const StepFunction& take_step);

}  // namespace sla2::stages
