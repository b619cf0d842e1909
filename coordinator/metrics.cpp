#include "coordinator/metrics.h"

#include <algorithm>

#include "rpc/metrics_endpoint.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

prometheus::Histogram& histogram(prometheus::Registry& registry, const char* name, const char* help,
                                 const prometheus::Histogram::BucketBoundaries& bounds) {
  return prometheus::BuildHistogram().Name(name).Help(help).Register(registry).Add({}, bounds);
}

bool has_slots(const v1::JobStatus& job) {
  return std::ranges::any_of(job.tasks(), holds_slots, &v1::TaskStatus::state);
}

bool last_attempt_failed(const v1::TaskStatus& task) {
  return task.has_failure() && task.failure().attempt() == task.attempt();
}

/// Since when the present attempt's work has been in no checkpoint. A checkpoint is reported once it is written.
Time unsaved_since(const v1::TaskStatus& task) {
  const Time snapshot = to_time(task.saved_at()) - from_seconds(task.last_saved().write_seconds());
  return std::max(to_time(task.attempt_started_at()), snapshot);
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
      if (task.state() != v1::TASK_STATE_WAITING || !task.has_ready_at()) continue;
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

const char* state_of(const v1::WorkerSummary& summary) {
  if (summary.worker().leaving()) return "leaving";
  if (summary.drained()) return "drained";
  return summary.set_aside() ? "set_aside" : "ready";
}

void describe_workers(prometheus::Registry& registry, const std::vector<v1::WorkerSummary>& workers) {
  auto& counts = gauges(registry, "sla2_workers", "Workers that hold a lease, by state.");
  for (const char* state : {"ready", "set_aside", "drained", "leaving"}) counts.Add({{"state", state}});
  auto& slots = gauges(registry, "sla2_slots", "The workers' slots, by state.");
  auto& busy = slots.Add({{"state", "busy"}});
  auto& free = slots.Add({{"state", "free"}});
  auto& closed = slots.Add({{"state", "closed"}});
  for (const v1::WorkerSummary& summary : workers) {
    counts.Add({{"state", state_of(summary)}}).Increment();
    busy.Increment(summary.busy_slots());
    auto& idle = summary.worker().leaving() || summary.drained() ? closed : free;
    idle.Increment(summary.worker().slots() - summary.busy_slots());
  }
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
      waits_(histogram(*registry_, "sla2_task_wait_seconds", "The time from a task being ready to its start.",
                       {1, 10, 60, 600, 3600, 6 * 3600, 24 * 3600})),
      scheduling_(histogram(*registry_, "sla2_scheduling_duration_seconds", "The time of a scheduling pass.",
                            {0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1})) {
  for (const auto state : {v1::JOB_STATE_SUCCEEDED, v1::JOB_STATE_FAILED, v1::JOB_STATE_CANCELLED}) {
    ended_.Add({{"state", short_name(state)}});
  }
  for (const v1::RestartCause cause : restart_causes()) restarts_.Add({{"cause", short_name(cause)}});
}

void Metrics::count_change(const v1::JobStatus& before, const v1::JobStatus& after, Time now) {
  for (int index = 0; index < after.tasks_size(); ++index) {
    count_task_change(after.id(), before.tasks(index), after.tasks(index), now);
  }
  if (has_slots(before) != has_slots(after)) {
    std::erase_if(lingering_, [&](const LingeringJob& job) { return job.status.id() == after.id(); });
    if (!has_slots(after)) lingering_.push_back({after, setbacks_of(after.id()), now + kLingering});
    if (lingering_.size() > kMostLingeringJobs) lingering_.pop_front();
  }
  if (has_ended(after.state())) {
    ended_.Add({{"state", short_name(after.state())}}).Increment();
    setbacks_.erase(after.id());
  }
}

void Metrics::count_task_change(const std::string& job_id, const v1::TaskStatus& was, const v1::TaskStatus& is,
                                Time now) {
  if (is.attempt() > was.attempt()) {
    const Duration wait = now - to_time(was.ready_at());
    waits_.Observe(to_seconds(wait));
    if (last_attempt_failed(was)) count_lost_time(job_id, wait);
  }
  if (!holds_slots(was.state()) || is.state() != v1::TASK_STATE_WAITING) return;
  restarts_.Add({{"cause", short_name(is.restart_cause())}}).Increment();
  ++setbacks_[job_id].restarts[is.restart_cause()];
  // A wait is counted from the end of the back-off, and only once it is over, so a user's pause is left out.
  if (last_attempt_failed(is)) count_lost_time(job_id, std::max(now, to_time(is.ready_at())) - unsaved_since(is));
}

void Metrics::count_lost_time(const std::string& job_id, Duration lost) {
  // The clock may have been set back.
  const double seconds = std::max(0.0, to_seconds(lost));
  lost_time_.Increment(seconds);
  setbacks_[job_id].lost_seconds += seconds;
}

Setbacks Metrics::setbacks_of(const std::string& job_id) const {
  const auto found = setbacks_.find(job_id);
  return found == setbacks_.end() ? Setbacks{} : found->second;
}

void Metrics::describe(prometheus::Registry& registry, const std::vector<const v1::JobStatus*>& live_jobs,
                       const std::vector<v1::WorkerSummary>& workers, Time now) const {
  describe_queue(registry, live_jobs, now);
  describe_workers(registry, workers);
  for (const v1::JobStatus* job : live_jobs) {
    if (has_slots(*job)) describe_job(registry, *job, setbacks_of(job->id()));
  }
  for (const LingeringJob& job : lingering_) {
    if (now < job.until) describe_job(registry, job.status, job.setbacks);
  }
}

}  // namespace sla2::coordinator
