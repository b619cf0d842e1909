#include "coordinator/job_metrics.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <ranges>
#include <tuple>
#include <utility>

#include "coordinator/accounting.h"
#include "rpc/metrics_endpoint.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// Makes the series that share some labels.
class Series {
 public:
  Series(prometheus::Registry& registry, prometheus::Labels labels) : registry_(registry), labels_(std::move(labels)) {}

  Series with(const char* label, const std::string& value) const {
    Series narrower = *this;
    narrower.labels_.emplace(label, value);
    return narrower;
  }
  void gauge(const char* name, const char* help, double value) const {
    gauges(registry_, name, help).Add(labels_).Set(value);
  }
  void timestamp(const char* name, const char* help, const google::protobuf::Timestamp& time) const {
    gauge(name, help, to_seconds(to_time(time).time_since_epoch()));
  }
  void counter(const char* name, const char* help, double value) const {
    counters(registry_, name, help).Add(labels_).Increment(value);
  }

 private:
  prometheus::Registry& registry_;
  prometheus::Labels labels_;
};

void describe_learning(const Series& task, const v1::Step& step) {
  task.gauge("sla2_task_step", "The number of the latest optimizer step.", step.step());
  task.gauge("sla2_task_step_skipped", "1 if the latest step was skipped, as its loss or gradient was not finite.",
             step.has_loss() ? 0 : 1);
  task.gauge("sla2_task_learning_rate", "The learning rate of the latest step.", step.learning_rate());
  if (step.has_loss()) task.gauge("sla2_task_loss", "The loss of the latest step.", step.loss());
  if (step.has_grad_norm()) {
    task.gauge("sla2_task_gradient_norm", "The gradient norm of the latest step, before clipping.", step.grad_norm());
  }
  if (step.has_alpha()) task.gauge("sla2_task_alpha_ratio", "The mean weight of the sparse branch.", step.alpha());
}

void describe_speed(const Series& task, const v1::Step& step) {
  task.gauge("sla2_task_step_duration_seconds", "The wall time of the latest step.", step.seconds());
  if (step.has_phases()) {
    const v1::Phases& phases = step.phases();
    for (const auto& [phase, seconds] : {std::pair{"data", phases.data()},
                                         {"forward", phases.forward()},
                                         {"backward", phases.backward()},
                                         {"reduce", phases.reduce()},
                                         {"update", phases.update()}}) {
      task.with("phase", phase).gauge("sla2_task_step_phase_seconds", "Where rank 0 spent the latest step.", seconds);
    }
  }
  if (step.seconds() <= 0) return;
  if (step.has_tokens()) {
    task.gauge("sla2_task_tokens_per_second", "Video tokens trained on in the latest step, over all ranks.",
               step.tokens() / step.seconds());
  }
  if (step.has_flops()) {
    task.gauge("sla2_task_flops_per_second",
               "Floating-point operations in the latest step, over all ranks and without recomputation.",
               step.flops() / step.seconds());
  }
}

void describe_attempt(const Series& task, const v1::TaskStatus& status) {
  task.gauge("sla2_task_ranks", "The size of the gang.", status.ranks_size());
  task.gauge("sla2_task_failures", "Attempts that failed since the task's last new checkpoint.", status.failures());
  task.timestamp("sla2_task_attempt_start_timestamp_seconds", "When the present attempt started.",
                 status.attempt_started_at());
  if (status.progress().total() > 0) {
    task.gauge("sla2_task_progress_ratio", "The finished share of what the task is counting.",
               static_cast<double>(status.progress().done()) / status.progress().total());
  }
  if (status.has_seconds_left()) {
    task.gauge("sla2_task_remaining_seconds", "The time left at the pace so far.", status.seconds_left());
  }
  if (status.has_saved_at()) {
    task.timestamp("sla2_task_checkpoint_timestamp_seconds", "When the latest checkpoint was reported.",
                   status.saved_at());
    task.gauge("sla2_task_checkpoint_stall_seconds", "The time for which the latest save held training up.",
               status.last_saved().stall_seconds());
    task.gauge("sla2_task_checkpoint_write_seconds", "The time that writing the latest checkpoint took.",
               status.last_saved().write_seconds());
  }
  if (status.has_last_step()) {
    describe_learning(task, status.last_step());
    describe_speed(task, status.last_step());
  }
}

void describe_calibration(const Series& task, const v1::Calibrated& result) {
  const Series level = task.with("sparsity", fmt::format("{}", result.sparsity()));
  for (const auto& [router, error] : {std::pair{"initial", result.error_before()}, {"fitted", result.error_after()}}) {
    level.with("router", router)
        .gauge("sla2_calibration_error_ratio", "Stage 1's squared error over full attention's energy, held out.",
               error);
  }
}

/// Of the task that has been ready for the longest.
double wait_seconds(const v1::JobStatus& job, Time now) {
  Time oldest = now;
  for (const v1::TaskStatus& task : job.tasks()) {
    if (asks_for_slots(task)) oldest = std::min(oldest, to_time(task.ready_at()));
  }
  return to_seconds(now - oldest);
}

void describe_cost(const Series& series, const v1::JobStatus& job, Time now) {
  double lost_seconds = 0;
  std::map<v1::RestartCause, int> restarts;
  for (const v1::TaskStatus& task : job.tasks()) {
    lost_seconds += task.lost_seconds();
    for (const v1::Restarts& some : task.restarts()) restarts[some.cause()] += some.count();
  }
  series.counter("sla2_job_lost_seconds_total", "The job's time lost to faults: unsaved work, and waits for a retry.",
                 lost_seconds);
  for (const v1::RestartCause cause : restart_causes()) {
    series.with("cause", short_name(cause))
        .counter("sla2_job_restarts_total", "The job's attempts after which their task was queued again.",
                 restarts[cause]);
  }
  // A gauge, since a fault turns work into work that is redone.
  const v1::SlotSeconds cost = cost_so_far(job, now);
  for (const auto& [use, seconds] : kSlotUses) {
    series.with("use", use).gauge("sla2_job_slot_seconds", "What the job has cost so far, by use.", (cost.*seconds)());
  }
}

}  // namespace

const std::vector<v1::RestartCause>& restart_causes() {
  static const std::vector<v1::RestartCause> causes = [] {
    std::vector<v1::RestartCause> all;
    for (int number = v1::RESTART_CAUSE_UNSPECIFIED + 1; number <= v1::RestartCause_MAX; ++number) {
      if (v1::RestartCause_IsValid(number)) all.push_back(static_cast<v1::RestartCause>(number));
    }
    return all;
  }();
  return causes;
}

std::set<std::string> jobs_with_series(const std::vector<const v1::JobStatus*>& live,
                                       const std::vector<v1::JobSummary>& ended, Time now) {
  std::set<std::string> ids;
  // Failed jobs go first, so that a flood of others hides none from its alert.
  std::set<std::tuple<bool, Time, std::string>, std::greater<>> lingering;
  const auto linger = [&](const std::string& id, v1::JobState state, Time since) {
    if (now < since + kLingering) lingering.emplace(state == v1::JOB_STATE_FAILED, since, id);
  };
  for (const v1::JobStatus* job : live) {
    if (std::ranges::any_of(job->tasks(), holds_slots, &v1::TaskStatus::state)) {
      ids.insert(job->id());
      continue;
    }
    Time last_end;
    for (const v1::TaskStatus& task : job->tasks()) last_end = std::max(last_end, to_time(task.ended_at()));
    linger(job->id(), job->state(), last_end);
  }
  for (const v1::JobSummary& job : ended) linger(job.id(), job.state(), to_time(job.ended_at()));
  for (const auto& [failed, since, id] : lingering | std::views::take(kMostLingeringJobs)) ids.insert(id);

  const auto wait = [&](const v1::JobStatus* job) { return wait_seconds(*job, now); };
  const auto oldest = std::ranges::max_element(live, {}, wait);
  if (oldest != live.end() && wait(*oldest) > 0) ids.insert((*oldest)->id());
  return ids;
}

void describe_job(prometheus::Registry& registry, const v1::JobStatus& job, Time now) {
  // Prometheus keeps the label "job" for itself.
  const Series series(registry, {{"job_id", job.id()}, {"job_name", job.name()}});
  series.gauge("sla2_job_info", "Always 1, for each job that has series.", 1);
  series.with("state", short_name(job.state())).gauge("sla2_job_state", "Always 1, labelled with the job's state.", 1);
  series.gauge("sla2_job_wait_seconds", "How long the job's oldest queued task has been ready.",
               wait_seconds(job, now));
  describe_cost(series, job, now);
  for (const v1::TaskStatus& task : job.tasks()) {
    if (holds_slots(task.state())) describe_attempt(series.with("task", task.name()), task);
    if (task.has_calibrated()) describe_calibration(series.with("task", task.name()), task.calibrated());
  }
}

}  // namespace sla2::coordinator
