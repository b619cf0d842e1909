#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace sla2::agent {

/// The cores that this process may use, given its affinity and its container's quota.
int count_cores();

/// The whole cores, at least 1, that the contents of a cgroup's cpu.max allow. Nothing if they set no limit.
std::optional<int> cores_in_quota(std::string_view cpu_max);

/// An equal share of the cores for each slot, whether or not the others are busy: a rank's results depend on it.
int threads_per_slot(int slots);

std::string host_name();

/// What to tell the operator if /dev/shm is too small for NCCL.
std::optional<std::string> shared_memory_advice();

/// Where NCCL would use RDMA, raises the limit on locked memory as far as it may go, for the ranks to inherit. Returns
/// what to tell the operator if that is too little.
std::optional<std::string> allow_locked_memory();

}  // namespace sla2::agent
