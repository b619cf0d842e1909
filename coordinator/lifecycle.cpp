#include "coordinator/lifecycle.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <stdexcept>

#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

struct Transition {
  v1::TaskState from;
  TaskEvent event;
  v1::TaskState to;
};

constexpr auto kTransitions = std::to_array<Transition>({
    {v1::TASK_STATE_WAITING, TaskEvent::kStart, v1::TASK_STATE_RUNNING},
    {v1::TASK_STATE_WAITING, TaskEvent::kCancel, v1::TASK_STATE_CANCELLED},
    {v1::TASK_STATE_RUNNING, TaskEvent::kStop, v1::TASK_STATE_STOPPING},
    {v1::TASK_STATE_RUNNING, TaskEvent::kFinish, v1::TASK_STATE_SUCCEEDED},
    {v1::TASK_STATE_STOPPING, TaskEvent::kFinish, v1::TASK_STATE_SUCCEEDED},
    {v1::TASK_STATE_STOPPING, TaskEvent::kRequeue, v1::TASK_STATE_WAITING},
    {v1::TASK_STATE_STOPPING, TaskEvent::kGiveUp, v1::TASK_STATE_FAILED},
    {v1::TASK_STATE_STOPPING, TaskEvent::kCancel, v1::TASK_STATE_CANCELLED},
});

}  // namespace

std::optional<v1::TaskState> next_state(v1::TaskState state, TaskEvent event) {
  for (const Transition& row : kTransitions) {
    if (row.from == state && row.event == event) return row.to;
  }
  return std::nullopt;
}

void advance(v1::TaskStatus& task, TaskEvent event) {
  const auto next = next_state(task.state(), event);
  if (!next) {
    throw std::logic_error(fmt::format("task {} is {}, where event {} cannot happen", task.name(),
                                       short_name(task.state()), static_cast<int>(event)));
  }
  task.set_state(*next);
}

v1::JobState job_state(const v1::JobStatus& job) {
  if (std::ranges::any_of(job.tasks(), holds_slots, &v1::TaskStatus::state)) {
    return job.cancelled() || job.paused() ? v1::JOB_STATE_STOPPING : v1::JOB_STATE_RUNNING;
  }
  const auto succeeded = [](const v1::TaskStatus& task) { return task.state() == v1::TASK_STATE_SUCCEEDED; };
  if (std::ranges::all_of(job.tasks(), succeeded)) return v1::JOB_STATE_SUCCEEDED;
  if (std::ranges::count(job.tasks(), v1::TASK_STATE_WAITING, &v1::TaskStatus::state) > 0) {
    return job.paused() ? v1::JOB_STATE_PAUSED : v1::JOB_STATE_QUEUED;
  }
  return job.has_failure() ? v1::JOB_STATE_FAILED : v1::JOB_STATE_CANCELLED;
}

}  // namespace sla2::coordinator
