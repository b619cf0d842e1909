#pragma once

#include "job/remote/transfer.h"
#include "worker/engine/task/context.h"

// What a rank does before it reads any of a task's files: it sees to it that its machine has them, and shows them.
namespace sla2::engine {

/// For the leader, before it claims the output folder. It throws Stopped on that rank alone.
void arrive_first(const v1::Assignment& assignment, const StorageRoots& storage, const Supervisor& supervisor);

/// For all ranks, after that. `job` is the task's own, and `root` the output folder of the job with all variants.
void arrive_after_leader(const v1::Job& job, const std::filesystem::path& root, parallel::Communicator& ranks);

/// Shows a transfer as the task's progress, waits for a server that fails, and throws Stopped on request.
remote::Watch watch_for(const Supervisor& supervisor);

}  // namespace sla2::engine
