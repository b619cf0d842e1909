#pragma once

#include <algorithm>
#include <chrono>
#include <numeric>

#include "sla2/v1/job.pb.h"

// How a job runs on its ranks, with the defaults of the keys that a resolved job may lack.
namespace sla2 {

inline int fewest_ranks(const v1::Job& job) { return job.has_min_ranks() ? job.min_ranks() : job.ranks(); }
inline int frozen_ranks(const v1::Job& job) { return std::max(job.parallel().frozen_ranks(), 1); }

/// Those that share one copy of the model in training, if the job gets all its ranks.
inline int shard_ranks(const v1::Job& job) {
  if (job.parallel().shard() <= v1::Parallel::SHARD_NONE) return 1;
  return job.parallel().has_shard_ranks() ? std::min(job.parallel().shard_ranks(), job.ranks()) : job.ranks();
}

/// A gang that trains has a multiple of this.
inline int rank_multiple(const v1::Job& job) {
  return std::lcm(job.parallel().sequence(), shard_ranks(job) < job.ranks() ? shard_ranks(job) : 1);
}

inline bool offloads(const v1::Job& job, v1::Parallel::Offload what) {
  return std::ranges::count(job.parallel().offload(), what) > 0;
}

inline bool is_deterministic(const v1::Job& job) { return !job.has_deterministic() || job.deterministic(); }

inline std::chrono::seconds gpu_timeout(const v1::Job& job) {
  return std::chrono::seconds(job.parallel().has_timeout_seconds() ? job.parallel().timeout_seconds() : 1800);
}

}  // namespace sla2
