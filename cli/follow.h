#pragma once

#include <chrono>
#include <functional>
#include <string>

#include "cli/client.h"

namespace sla2::cli {

/// Between two looks at a job that is being followed.
inline constexpr auto kPollInterval = std::chrono::milliseconds(200);

struct FollowOptions {
  /// Show every line of the log, not just the warnings.
  bool verbose = false;
  /// Gets every line of the log, shown or not.
  std::function<void(const v1::LogLine&)> on_line;
  /// Called at each look. What it returns is shown, unless it is empty.
  std::function<std::string()> on_poll;
};

/// Shows a job's progress and warnings on standard error until it has ended, and returns its last status.
v1::JobStatus follow(Client& client, const std::string& id, const FollowOptions& options);

/// Says how a job ended, and returns the exit status for that.
int conclude(const v1::JobStatus& job, bool json);

}  // namespace sla2::cli
