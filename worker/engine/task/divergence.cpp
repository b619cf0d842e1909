#include "worker/engine/task/divergence.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/error.h"

namespace sla2::engine {

void check_not_diverged(const Context& context, std::string_view what, double at_start, double at_end) {
  constexpr double kMostGrowth = 10;
  // A student that starts as its teacher has a loss of nothing, and any other is infinitely many times that.
  constexpr double kNegligible = 1e-3;
  if (at_end <= kMostGrowth * std::max(at_start, kNegligible)) return;
  throw PermanentError(fmt::format(
      "training diverged: {} rose from {:.3g} to {:.3g}, which is over {} times as much. Its files are kept; {}", what,
      at_start, at_end, kMostGrowth, how_to_go_back(CheckpointFolder(context.paths.checkpoints(context.task)))));
}

std::string how_to_go_back(const CheckpointFolder& checkpoints) {
  std::string advice = "lower the learning rate, and start again with --from-step 0 --discard";
  if (checkpoints.steps().empty()) return advice;
  return fmt::format("{}, or go back with --from-step to a checkpoint ({})", advice, checkpoints.describe());
}

}  // namespace sla2::engine
