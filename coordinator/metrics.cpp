#include "coordinator/metrics.h"

#include <prometheus/gauge.h>

#include <map>

#include "coordinator/shared/messages.h"
#include "coordinator/shared/metrics_endpoint.h"

namespace sla2::coordinator {
namespace {

prometheus::Histogram& histogram(prometheus::Registry& registry, const char* name, const char* help,
                                 const prometheus::Histogram::BucketBoundaries& bounds) {
  return prometheus::BuildHistogram().Name(name).Help(help).Register(registry).Add({}, bounds);
}

void describe_task(prometheus::Registry& registry, const v1::JobStatus& job, const v1::TaskStatus& task) {
  // Prometheus keeps the label "job" for itself.
  const prometheus::Labels labels{{"job_id", job.id()}, {"job_name", job.name()}, {"task", task.name()}};
  const auto set = [&](const char* name, const char* help, double value) {
    gauges(registry, name, help).Add(labels).Set(value);
  };
  set("sla2_task_ranks", "Ranks of a task that holds slots.", task.ranks_size());
  set("sla2_task_failures", "Attempts that failed since the task's last new checkpoint.", task.failures());
  if (task.progress().total() > 0) {
    set("sla2_task_progress_ratio", "The finished share of what the task is counting.",
        static_cast<double>(task.progress().done()) / task.progress().total());
  }
  if (task.has_seconds_left()) {
    set("sla2_task_remaining_seconds", "The time left at the pace so far.", task.seconds_left());
  }
  if (task.has_saved_at()) {
    set("sla2_task_checkpoint_timestamp_seconds", "When the latest checkpoint was reported.",
        to_seconds(to_time(task.saved_at()).time_since_epoch()));
  }
  if (!task.has_last_step()) return;
  const v1::Step& step = task.last_step();
  set("sla2_task_step", "The number of the latest optimizer step.", step.step());
  set("sla2_task_step_duration_seconds", "The wall time of the latest step.", step.seconds());
  set("sla2_task_learning_rate", "The learning rate of the latest step.", step.learning_rate());
  if (step.has_loss()) set("sla2_task_loss", "The loss of the latest step.", step.loss());
  if (step.has_grad_norm()) {
    set("sla2_task_gradient_norm", "The gradient norm of the latest step, before clipping.", step.grad_norm());
  }
}

}  // namespace

Metrics::Metrics()
    : registry_(std::make_shared<prometheus::Registry>()),
      submitted_(counters(*registry_, "sla2_jobs_submitted_total", "Jobs that were queued.").Add({})),
      lost_workers_(counters(*registry_, "sla2_workers_lost_total", "Workers whose lease ran out.").Add({})),
      ended_(counters(*registry_, "sla2_jobs_ended_total", "Jobs that ended, by their last state.")),
      restarts_(counters(*registry_, "sla2_task_restarts_total", "Attempts after which a task was queued again.")),
      waits_(histogram(*registry_, "sla2_task_wait_seconds", "The time from a task being ready to its start.",
                       {1, 10, 60, 600, 3600, 6 * 3600, 24 * 3600})),
      scheduling_(histogram(*registry_, "sla2_scheduling_duration_seconds", "The time of a scheduling pass.",
                            {0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1})) {
  // A counter that first appears at 1 hides that increase from rate().
  for (const auto state : {v1::JOB_STATE_SUCCEEDED, v1::JOB_STATE_FAILED, v1::JOB_STATE_CANCELLED}) {
    ended_.Add({{"state", short_name(state)}});
  }
  for (const auto cause : {v1::OUTCOME_STOPPED, v1::OUTCOME_FAILED, v1::OUTCOME_CRASHED, v1::OUTCOME_LOST}) {
    restarts_.Add({{"cause", short_name(cause)}});
  }
}

void Metrics::count_change(const v1::JobStatus& before, const v1::JobStatus& after, Time now) {
  if (has_ended(after.state())) ended_.Add({{"state", short_name(after.state())}}).Increment();
  for (int index = 0; index < after.tasks_size(); ++index) {
    const v1::TaskStatus& was = before.tasks(index);
    const v1::TaskStatus& is = after.tasks(index);
    if (is.attempt() > was.attempt()) waits_.Observe(to_seconds(now - to_time(was.ready_at())));
    if (holds_slots(was.state()) && is.state() == v1::TASK_STATE_WAITING) {
      const bool failed = is.failure().attempt() == is.attempt();
      const v1::Outcome cause = failed ? is.failure().first().end().outcome() : v1::OUTCOME_STOPPED;
      restarts_.Add({{"cause", short_name(cause)}}).Increment();
    }
  }
}

void describe_cluster(prometheus::Registry& registry, const std::vector<const v1::JobStatus*>& live_jobs,
                      const std::vector<v1::WorkerSummary>& workers) {
  std::map<v1::JobState, int> jobs{{v1::JOB_STATE_QUEUED, 0}, {v1::JOB_STATE_RUNNING, 0}, {v1::JOB_STATE_STOPPING, 0}};
  int queued_tasks = 0;
  int wanted_slots = 0;
  for (const v1::JobStatus* job : live_jobs) {
    ++jobs[job->state()];
    for (const v1::TaskStatus& task : job->tasks()) {
      if (holds_slots(task.state())) describe_task(registry, *job, task);
      if (task.state() != v1::TASK_STATE_WAITING || !task.has_ready_at()) continue;
      ++queued_tasks;
      wanted_slots += task.plan().ranks();
    }
  }
  for (const auto& [state, count] : jobs) {
    gauges(registry, "sla2_jobs", "Jobs that have not ended, by state.").Add({{"state", short_name(state)}}).Set(count);
  }
  gauges(registry, "sla2_queue_tasks", "Tasks that wait for slots or for a retry.").Add({}).Set(queued_tasks);
  gauges(registry, "sla2_queue_slots", "Slots that the queued tasks need.").Add({}).Set(wanted_slots);

  gauges(registry, "sla2_workers", "Workers that hold a lease.").Add({}).Set(workers.size());
  auto& slots = gauges(registry, "sla2_slots", "The workers' slots, by state.");
  auto& busy = slots.Add({{"state", "busy"}});
  auto& free = slots.Add({{"state", "free"}});
  for (const v1::WorkerSummary& summary : workers) {
    busy.Increment(summary.busy_slots());
    if (!summary.worker().leaving()) free.Increment(summary.worker().slots() - summary.busy_slots());
  }
}

}  // namespace sla2::coordinator
