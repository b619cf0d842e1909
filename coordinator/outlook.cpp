#include "coordinator/outlook.h"

#include <algorithm>
#include <map>
#include <optional>
#include <vector>

#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// As in the alert Sla2RankSlow.
constexpr double kSlowRatio = 1.25;

void add_slow_rank(v1::TaskStatus& task) {
  std::vector<double> times;
  for (const v1::RankStatus& rank : task.ranks()) {
    if (rank.compute_seconds() > 0) times.push_back(rank.compute_seconds());
  }
  if (times.empty()) return;
  // The lower quartile, since a slow machine may hold half of the ranks.
  const auto quartile = times.begin() + (std::ssize(times) - 1) / 4;
  std::ranges::nth_element(times, quartile);
  const v1::RankStatus& slowest = *std::ranges::max_element(task.ranks(), {}, &v1::RankStatus::compute_seconds);
  if (slowest.compute_seconds() <= kSlowRatio * *quartile) return;
  task.mutable_slow_rank()->set_rank(slowest.rank());
  task.mutable_slow_rank()->set_worker(slowest.worker());
  task.mutable_slow_rank()->set_ratio(slowest.compute_seconds() / *quartile);
}

/// A task without steps counts as one.
int steps_of(const v1::TaskStatus& task) { return std::max(task.plan().steps(), 1); }

/// The time of a step, if the task has shown it.
std::optional<double> pace_of(const v1::TaskStatus& task) {
  if (task.state() == v1::TASK_STATE_SUCCEEDED && task.has_run_seconds()) return task.run_seconds() / steps_of(task);
  const int left = task.plan().steps() - task.last_step().step();
  if (!task.has_last_step() || left <= 0) return std::nullopt;
  return task.has_seconds_left() ? task.seconds_left() / left : task.last_step().seconds();
}

/// At its own pace, or else at the slowest of its stage.
std::optional<double> seconds_left(const v1::JobStatus& job, const v1::TaskStatus& task) {
  if (task.has_seconds_left()) return task.seconds_left();
  std::optional<double> pace = pace_of(task);
  if (!pace) {
    for (const v1::TaskStatus& other : job.tasks()) {
      if (other.plan().stage() == task.plan().stage()) pace = std::max(pace, pace_of(other));
    }
  }
  if (!pace) return std::nullopt;
  return *pace * std::max(0, steps_of(task) - task.saved_step());
}

/// The longest chain of tasks, or all their work on the slots that the job has, if that takes longer.
void add_time_left(v1::JobStatus& job) {
  if (std::ranges::none_of(job.tasks(), &v1::TaskStatus::has_seconds_left)) return;
  int slots = 0;
  for (const v1::TaskStatus& task : job.tasks()) slots += holds_slots(task.state()) ? task.ranks_size() : 0;
  std::map<std::string, double> ends;
  double longest = 0;
  double work = 0;
  for (const v1::TaskStatus& task : job.tasks()) {
    if (task.state() != v1::TASK_STATE_WAITING && !holds_slots(task.state())) continue;
    const std::optional<double> left = seconds_left(job, task);
    if (!left) job.add_untimed_tasks(task.name());
    double start = 0;
    for (const std::string& earlier : task.plan().after()) start = std::max(start, ends[earlier]);
    longest = std::max(longest, ends[task.name()] = start + left.value_or(0));
    work += left.value_or(0) * std::min(slots, holds_slots(task.state()) ? task.ranks_size() : task.plan().ranks());
  }
  job.set_seconds_left(std::max(longest, work / std::max(slots, 1)));
}

}  // namespace

void add_outlook(v1::JobStatus& job) {
  for (v1::TaskStatus& task : *job.mutable_tasks()) {
    if (task.state() == v1::TASK_STATE_RUNNING) add_slow_rank(task);
  }
  if (job.state() == v1::JOB_STATE_RUNNING) add_time_left(job);
}

}  // namespace sla2::coordinator
