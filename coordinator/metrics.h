#pragma once

#include <prometheus/counter.h>
#include <prometheus/family.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <deque>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/clock.h"
#include "coordinator/job_metrics.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// The coordinator's metrics. The caller keeps count_change and describe from running at the same time.
///
/// A job has series of its own while it holds slots, and a few jobs keep theirs for a while after, so that their last
/// values are scraped. All other labels come from enums. The number of series thus does not grow with the queue.
class Metrics {
 public:
  static constexpr size_t kMostLingeringJobs = 32;
  static constexpr auto kLingering = std::chrono::minutes(15);

  Metrics();

  void count_submission() { submitted_.Increment(); }
  void count_lost_worker() { lost_workers_.Increment(); }
  void count_change(const v1::JobStatus& before, const v1::JobStatus& after, Time now);
  void time_scheduling(Duration pass) { scheduling_.Observe(to_seconds(pass)); }

  /// The series that last as long as the process.
  const std::shared_ptr<prometheus::Registry>& registry() const { return registry_; }
  /// Adds the series of the present state.
  void describe(prometheus::Registry& registry, const std::vector<const v1::JobStatus*>& live_jobs,
                const std::vector<v1::WorkerSummary>& workers, Time now) const;

 private:
  struct LingeringJob {
    v1::JobStatus status;
    Setbacks setbacks;
    Time until;
  };

  void count_task_change(const std::string& job_id, const v1::TaskStatus& was, const v1::TaskStatus& is, Time now);
  void count_lost_time(const std::string& job_id, Duration lost);
  Setbacks setbacks_of(const std::string& job_id) const;

  std::shared_ptr<prometheus::Registry> registry_;
  prometheus::Counter& submitted_;
  prometheus::Counter& lost_workers_;
  prometheus::Counter& lost_time_;
  prometheus::Family<prometheus::Counter>& ended_;
  prometheus::Family<prometheus::Counter>& restarts_;
  prometheus::Histogram& waits_;
  prometheus::Histogram& scheduling_;

  /// Of the jobs that have not ended and have had any, by id.
  std::map<std::string, Setbacks> setbacks_;
  /// Jobs that hold no slots now, in the order in which they gave them up.
  std::deque<LingeringJob> lingering_;
};

}  // namespace sla2::coordinator
