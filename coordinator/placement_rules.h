#pragma once

#include <algorithm>

#include "coordinator/policy.h"
#include "coordinator/scheduler.h"
#include "rpc/status.h"

// Which workers take ranks and how many a task needs, for the scheduling pass and for what readers are told of it.
namespace sla2::coordinator {

inline v1::Device device_of(const v1::Worker& offer) { return offer.gpus() > 0 ? v1::DEVICE_GPU : v1::DEVICE_CPU; }

/// What users call a slot of this kind.
inline const char* slot_name(v1::Device device) { return device == v1::DEVICE_GPU ? "GPU" : "slot"; }

inline bool takes_ranks(const v1::Worker& offer, const v1::WorkerRecord& record) {
  return !offer.leaving() && !record.drained() && !record.cordoned();
}

inline bool is_set_aside(const v1::WorkerRecord& record, const Policy& policy, Time now) {
  return record.failures() >= policy.worker_failures && now < to_time(record.failed_at()) + policy.set_aside;
}

inline Snapshot::Task gang_bounds(const v1::Task& plan) {
  return {.fewest = plan.min_ranks() > 0 ? plan.min_ranks() : plan.ranks(),
          .most = plan.ranks(),
          .multiple = std::max(plan.rank_multiple(), 1)};
}

}  // namespace sla2::coordinator
