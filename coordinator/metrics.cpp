#include "coordinator/metrics.h"

#include <algorithm>

#include "coordinator/accounting.h"
#include "coordinator/job_metrics.h"
#include "rpc/metrics_endpoint.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

prometheus::Histogram& histogram(prometheus::Registry& registry, const char* name, const char* help,
                                 const prometheus::Histogram::BucketBoundaries& bounds) {
  return prometheus::BuildHistogram().Name(name).Help(help).Register(registry).Add({}, bounds);
}

const char* state_of(const v1::WorkerSummary& summary) {
  if (summary.worker().leaving()) return "leaving";
  if (summary.drained()) return "drained";
  if (summary.cordoned()) return "cordoned";
  return summary.set_aside() ? "set_aside" : "ready";
}

bool was_lost_lately(const v1::WorkerSummary& summary, Time now) {
  return summary.has_lost_at() && now < to_time(summary.lost_at()) + kLingering;
}

}  // namespace

Metrics::Metrics()
    : registry_(std::make_shared<prometheus::Registry>()),
      submitted_(counters(*registry_, "sla2_jobs_submitted_total", "Jobs that were queued.").Add({})),
      lost_workers_(counters(*registry_, "sla2_workers_lost_total", "Workers that went without leaving.").Add({})),
      lost_time_(counters(*registry_, "sla2_task_lost_seconds_total",
                          "All tasks' time lost to faults: unsaved work, and waits for a retry.")
                     .Add({})),
      ended_(counters(*registry_, "sla2_jobs_ended_total", "Jobs that ended, by their last state.")),
      restarts_(counters(*registry_, "sla2_task_restarts_total", "Attempts after which a task was queued again.")),
      slot_seconds_(counters(*registry_, "sla2_slot_seconds_total", "What ended attempts and waits cost, by use.")),
      waits_(histogram(*registry_, "sla2_task_wait_seconds", "The time from a task being ready to its start.",
                       {1, 10, 60, 600, 3600, 6 * 3600, 24 * 3600})),
      scheduling_(histogram(*registry_, "sla2_scheduling_duration_seconds", "The time of a scheduling pass.",
                            {0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1})) {
  for (const auto state : {v1::JOB_STATE_SUCCEEDED, v1::JOB_STATE_FAILED, v1::JOB_STATE_CANCELLED}) {
    ended_.Add({{"state", short_name(state)}});
  }
  for (const v1::RestartCause cause : restart_causes()) restarts_.Add({{"cause", short_name(cause)}});
  for (const auto& [use, seconds] : kSlotUses) slot_seconds_.Add({{"use", use}});
}

void Metrics::count_change(const v1::JobStatus& before, const v1::JobStatus& after, Time now) {
  for (int index = 0; index < after.tasks_size(); ++index) {
    const v1::TaskStatus& was = before.tasks(index);
    const v1::TaskStatus& is = after.tasks(index);
    if (is.attempt() > was.attempt()) waits_.Observe(to_seconds(now - to_time(was.ready_at())));
    if (holds_slots(was.state()) && is.state() == v1::TASK_STATE_WAITING) {
      restarts_.Add({{"cause", short_name(is.restart_cause())}}).Increment();
    }
    lost_time_.Increment(is.lost_seconds() - was.lost_seconds());
    for (const auto& [use, seconds] : kSlotUses) {
      const double more = (is.slot_seconds().*seconds)() - (was.slot_seconds().*seconds)();
      if (more > 0) slot_seconds_.Add({{"use", use}}).Increment(more);
    }
  }
  if (has_ended(after.state())) ended_.Add({{"state", short_name(after.state())}}).Increment();
}

void describe_queue(prometheus::Registry& registry, const std::vector<const v1::JobStatus*>& live_jobs, Time now) {
  std::map<v1::JobState, int> jobs{
      {v1::JOB_STATE_QUEUED, 0}, {v1::JOB_STATE_RUNNING, 0}, {v1::JOB_STATE_STOPPING, 0}, {v1::JOB_STATE_PAUSED, 0}};
  int tasks = 0;
  int slots = 0;
  Time oldest = now;
  for (const v1::JobStatus* job : live_jobs) {
    ++jobs[job->state()];
    for (const v1::TaskStatus& task : job->tasks()) {
      if (!asks_for_slots(task)) continue;
      ++tasks;
      slots += task.plan().ranks();
      oldest = std::min(oldest, to_time(task.ready_at()));
    }
  }
  for (const auto& [state, count] : jobs) {
    gauges(registry, "sla2_jobs", "Jobs that have not ended, by state.").Add({{"state", short_name(state)}}).Set(count);
  }
  gauges(registry, "sla2_queue_tasks", "Tasks that wait for slots or for a retry.").Add({}).Set(tasks);
  gauges(registry, "sla2_queue_slots", "Slots that the queued tasks ask for.").Add({}).Set(slots);
  gauges(registry, "sla2_queue_longest_wait_seconds", "How long the oldest queued task has been ready.")
      .Add({})
      .Set(to_seconds(now - oldest));
}

void describe_workers(prometheus::Registry& registry, const v1::ListWorkersResponse& workers, Time now) {
  auto& counts = gauges(registry, "sla2_workers", "Workers that hold a lease, by state.");
  for (const char* state : {"ready", "set_aside", "cordoned", "drained", "leaving"}) counts.Add({{"state", state}});
  auto& slots = gauges(registry, "sla2_slots", "The workers' slots, by state.");
  auto& busy = slots.Add({{"state", "busy"}});
  auto& free = slots.Add({{"state", "free"}});
  auto& closed = slots.Add({{"state", "closed"}});
  auto& lost = gauges(registry, "sla2_worker_lost", "1 if a worker of this name was lost in the last 15 minutes.");
  for (const v1::WorkerSummary& summary : workers.workers()) {
    counts.Add({{"state", state_of(summary)}}).Increment();
    busy.Increment(summary.busy_slots());
    auto& idle = summary.worker().leaving() || summary.drained() || summary.cordoned() ? closed : free;
    idle.Increment(summary.worker().slots() - summary.busy_slots());
    lost.Add({{"worker", summary.worker().name()}}).Set(was_lost_lately(summary, now) ? 1 : 0);
  }
  for (const v1::WorkerSummary& summary : workers.lost()) {
    if (was_lost_lately(summary, now)) lost.Add({{"worker", summary.worker().name()}}).Set(1);
  }
}

}  // namespace sla2::coordinator
