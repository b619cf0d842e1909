#pragma once

#include <prometheus/counter.h>
#include <prometheus/family.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <memory>
#include <vector>

#include "coordinator/shared/clock.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// The coordinator's counters and histograms. Their labels come from enums, so their series are few and fixed.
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
  prometheus::Family<prometheus::Counter>& ended_;
  prometheus::Family<prometheus::Counter>& restarts_;
  prometheus::Histogram& waits_;
  prometheus::Histogram& scheduling_;
};

/// Adds the gauges. Only a task that holds slots has series of its own, so the slots bound their number.
void describe_cluster(prometheus::Registry& registry, const std::vector<const v1::JobStatus*>& live_jobs,
                      const std::vector<v1::WorkerSummary>& workers);

}  // namespace sla2::coordinator
