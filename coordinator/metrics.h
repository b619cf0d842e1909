#pragma once

#include <prometheus/counter.h>
#include <prometheus/family.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <memory>
#include <vector>

#include "base/clock.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// The coordinator's counters, which last as long as the process. Their labels come from enums.
class Metrics {
 public:
  Metrics();

  void count_submission() { submitted_.Increment(); }
  void count_lost_worker() { lost_workers_.Increment(); }
  void count_change(const v1::JobStatus& before, const v1::JobStatus& after, Time now);
  void time_scheduling(Duration pass) { scheduling_.Observe(to_seconds(pass)); }

  const std::shared_ptr<prometheus::Registry>& registry() const { return registry_; }

 private:
  std::shared_ptr<prometheus::Registry> registry_;
  prometheus::Counter& submitted_;
  prometheus::Counter& lost_workers_;
  prometheus::Counter& lost_time_;
  prometheus::Family<prometheus::Counter>& ended_;
  prometheus::Family<prometheus::Counter>& restarts_;
  prometheus::Family<prometheus::Counter>& slot_seconds_;
  prometheus::Histogram& waits_;
  prometheus::Histogram& scheduling_;
};

// These add the cluster's series of the present state.

void describe_queue(prometheus::Registry& registry, const std::vector<const v1::JobStatus*>& live_jobs, Time now);
void describe_workers(prometheus::Registry& registry, const v1::ListWorkersResponse& workers, Time now);

}  // namespace sla2::coordinator
