#pragma once

#include <filesystem>
#include <string>
#include <vector>

// The two ways in which the engine runs tasks. Each returns the exit status.
#include "sla2/v1/task.pb.h"

namespace sla2::engine {

/// Runs one rank for a worker. The file holds a serialised Assignment, and events go to file descriptor 3.
int run_rank(const std::filesystem::path& assignment_file);

/// Runs a job's tasks in order with no coordinator: in this process, or in all that MPI has started.
/// With `requires_progress`, a stop before anything new has been kept is a failure.
int run_job(const std::filesystem::path& job_file, const std::vector<std::string>& overrides, const v1::Rerun& rerun,
            bool requires_progress);

}  // namespace sla2::engine
