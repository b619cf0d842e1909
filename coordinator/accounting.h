#pragma once

#include "base/clock.h"
#include "sla2/v1/status.pb.h"

// What tasks cost. A task's stored figures hold its ended attempts and waits, and what is under way is added on
// reading.
namespace sla2::coordinator {

void add(v1::SlotSeconds& total, const v1::SlotSeconds& more);

/// It is in the queue, or in the pause before a retry.
bool asks_for_slots(const v1::TaskStatus& task);

/// The latest attempt, as far as it has come.
v1::Attempt latest_attempt_of(const v1::TaskStatus& task, Time now);

v1::SlotSeconds cost_so_far(const v1::TaskStatus& task, Time now);
v1::SlotSeconds cost_so_far(const v1::JobStatus& job, Time now);

/// Call it just before a task stops asking for slots, to start or for another reason.
void close_wait(v1::TaskStatus& task, Time now);
/// Call it once an attempt's end has given the task its next state.
v1::Attempt close_attempt(v1::TaskStatus& task, Time now);

}  // namespace sla2::coordinator
