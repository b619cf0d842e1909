#pragma once

#include <optional>

#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

/// What can happen to a task.
enum class TaskEvent {
  /// The scheduler gave it slots.
  kStart,
  /// Its ranks are to be ended.
  kStop,
  /// Every rank finished.
  kFinish,
  /// The attempt is over, and another will follow.
  kRequeue,
  /// The attempt failed, and no other will follow.
  kGiveUp,
  /// Its job is cancelled or a task that it needs has failed, and it has no ranks left.
  kCancel,
};

/// The one table of transitions. Nothing if the event cannot happen in that state.
std::optional<v1::TaskState> next_state(v1::TaskState state, TaskEvent event);

/// Follows the table. Throws std::logic_error where it has no row.
void advance(v1::TaskStatus& task, TaskEvent event);

/// The state that follows from the job's tasks.
v1::JobState job_state(const v1::JobStatus& job);

}  // namespace sla2::coordinator
