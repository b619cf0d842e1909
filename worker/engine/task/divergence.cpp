#include "worker/engine/task/divergence.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/error.h"
#include "job/output/checkpoint_folder.h"

namespace sla2::engine {

void check_not_diverged(const Context& context, std::string_view what, double at_start, double at_end) {
  constexpr double kMostGrowth = 10;
  // A student that starts as its teacher has a loss of nothing, and any other is infinitely many times that.
  constexpr double kNegligible = 1e-3;
  if (at_end <= kMostGrowth * std::max(at_start, kNegligible)) return;
  throw PermanentError(fmt::format(
      "training diverged: {} rose from {:.3g} to {:.3g}, which is over {} times as much. Its files are "
      "kept; lower the learning rate, and go back with --from-step to 0 or to a checkpoint ({})",
      what, at_start, at_end, kMostGrowth, CheckpointFolder(context.paths.checkpoints(context.task)).describe()));
}

}  // namespace sla2::engine
