#include "coordinator/summary.h"

#include <algorithm>

#include "coordinator/accounting.h"

namespace sla2::coordinator {

v1::JobSummary summarize(const v1::JobStatus& job, Time now) {
  v1::JobSummary summary;
  summary.set_id(job.id());
  summary.set_name(job.name());
  summary.set_owner(job.owner());
  summary.set_state(job.state());
  summary.set_priority(job.priority());
  *summary.mutable_submitted_at() = job.submitted_at();
  if (job.has_ended_at()) *summary.mutable_ended_at() = job.ended_at();
  *summary.mutable_slot_seconds() = cost_so_far(job, now);
  if (job.has_failure()) summary.set_reason(job.failure().first().end().message());
  summary.set_tasks(job.tasks_size());
  summary.set_tasks_done(std::ranges::count(job.tasks(), v1::TASK_STATE_SUCCEEDED, &v1::TaskStatus::state));
  for (const auto state :
       {v1::TASK_STATE_FAILED, v1::TASK_STATE_RUNNING, v1::TASK_STATE_STOPPING, v1::TASK_STATE_WAITING}) {
    const auto task = std::ranges::find(job.tasks(), state, &v1::TaskStatus::state);
    if (task == job.tasks().end()) continue;
    v1::TaskStatus& current = *summary.mutable_current() = *task;
    *current.mutable_slot_seconds() = cost_so_far(*task, now);
    current.clear_ranks();
    current.clear_failure();
    break;
  }
  return summary;
}

v1::RankId id_of(const v1::JobStatus& job, const v1::TaskStatus& task, int rank) {
  v1::RankId id;
  id.set_job_id(job.id());
  id.set_task(task.name());
  id.set_attempt(task.attempt());
  id.set_rank(rank);
  return id;
}

}  // namespace sla2::coordinator
