#include "coordinator/accounting.h"

#include <algorithm>
#include <set>

#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// The clock may have been set back, and an early release stored fewer times.
double seconds_between(const google::protobuf::Timestamp& from, Time to) {
  return from.seconds() == 0 ? 0 : std::max(0.0, to_seconds(to - to_time(from)));
}

/// Its worker's measure holds even if the coordinator was away when it ended.
double lifetime(const v1::TaskStatus& task, const v1::RankStatus& rank, Time now) {
  if (rank.end().has_lifetime_seconds()) return std::max(0.0, rank.end().lifetime_seconds());
  return seconds_between(task.attempt_started_at(),
                         rank.end().has_time() ? std::min(now, to_time(rank.end().time())) : now);
}

double held_slot_seconds(const v1::TaskStatus& task, Time now) {
  double seconds = 0;
  for (const v1::RankStatus& rank : task.ranks()) seconds += lifetime(task, rank, now);
  return seconds;
}

double awaited_slot_seconds(const v1::TaskStatus& task, Time now) {
  return asks_for_slots(task) ? task.plan().ranks() * seconds_between(task.waiting_since(), now) : 0;
}

/// The part of the attempt that is in a checkpoint. A checkpoint is reported once it is written.
double saved_seconds(const v1::TaskStatus& task) {
  const Time snapshot = to_time(task.saved_at()) - from_seconds(task.last_saved().write_seconds());
  return seconds_between(task.attempt_started_at(), snapshot);
}

double unsaved_slot_seconds(const v1::TaskStatus& task, Time now) {
  const auto has_saved = [&](const v1::RankStatus& rank) {
    const v1::Outcome outcome = rank.end().outcome();
    return outcome == v1::OUTCOME_DONE || (outcome == v1::OUTCOME_STOPPED && task.plan().steps() > 0);
  };
  if (std::ranges::all_of(task.ranks(), has_saved)) return 0;
  double seconds = 0;
  for (const v1::RankStatus& rank : task.ranks()) {
    seconds += std::max(0.0, lifetime(task, rank, now) - saved_seconds(task));
  }
  return seconds;
}

bool last_attempt_failed(const v1::TaskStatus& task) {
  return task.has_failure() && task.failure().attempt() == task.attempt();
}

void count_restart(v1::TaskStatus& task) {
  auto& counts = *task.mutable_restarts();
  const auto found = std::ranges::find(counts, task.restart_cause(), &v1::Restarts::cause);
  v1::Restarts& restarts = found != counts.end() ? *found : *counts.Add();
  restarts.set_cause(task.restart_cause());
  restarts.set_count(restarts.count() + 1);
}

}  // namespace

void add(v1::SlotSeconds& total, const v1::SlotSeconds& more) {
  total.set_working(total.working() + more.working());
  total.set_redone(total.redone() + more.redone());
  total.set_waiting(total.waiting() + more.waiting());
}

bool asks_for_slots(const v1::TaskStatus& task) {
  return task.state() == v1::TASK_STATE_WAITING && task.has_ready_at();
}

v1::Attempt latest_attempt_of(const v1::TaskStatus& task, Time now) {
  v1::Attempt attempt;
  attempt.set_task(task.name());
  attempt.set_number(task.attempt());
  attempt.set_ranks(task.ranks_size());
  std::set<std::string> workers;
  for (const v1::RankStatus& rank : task.ranks()) workers.insert(rank.worker());
  attempt.mutable_workers()->Assign(workers.begin(), workers.end());
  *attempt.mutable_started_at() = task.has_attempt_started_at() ? task.attempt_started_at() : task.started_at();
  if (task.has_ended_at()) *attempt.mutable_ended_at() = task.ended_at();
  attempt.set_state(task.state());
  attempt.set_cause(task.restart_cause());
  if (last_attempt_failed(task)) attempt.set_message(task.failure().first().end().message());
  const double redone = holds_slots(task.state()) ? 0 : unsaved_slot_seconds(task, now);
  attempt.mutable_slot_seconds()->set_working(held_slot_seconds(task, now) - redone);
  attempt.mutable_slot_seconds()->set_redone(redone);
  return attempt;
}

v1::SlotSeconds cost_so_far(const v1::TaskStatus& task, Time now) {
  v1::SlotSeconds cost = task.slot_seconds();
  if (holds_slots(task.state())) cost.set_working(cost.working() + held_slot_seconds(task, now));
  cost.set_waiting(cost.waiting() + awaited_slot_seconds(task, now));
  return cost;
}

v1::SlotSeconds cost_so_far(const v1::JobStatus& job, Time now) {
  v1::SlotSeconds cost;
  for (const v1::TaskStatus& task : job.tasks()) add(cost, cost_so_far(task, now));
  return cost;
}

void close_wait(v1::TaskStatus& task, Time now) {
  if (!asks_for_slots(task)) return;
  task.mutable_slot_seconds()->set_waiting(task.slot_seconds().waiting() + awaited_slot_seconds(task, now));
  if (last_attempt_failed(task))
    task.set_lost_seconds(task.lost_seconds() + seconds_between(task.waiting_since(), now));
}

v1::Attempt close_attempt(v1::TaskStatus& task, Time now) {
  v1::Attempt attempt = latest_attempt_of(task, now);
  add(*task.mutable_slot_seconds(), attempt.slot_seconds());
  const double seconds = seconds_between(task.attempt_started_at(), now);
  task.set_run_seconds(task.run_seconds() + seconds);
  if (task.state() != v1::TASK_STATE_WAITING) return attempt;
  count_restart(task);
  if (last_attempt_failed(task)) {
    task.set_lost_seconds(task.lost_seconds() + std::max(0.0, seconds - saved_seconds(task)));
  }
  return attempt;
}

}  // namespace sla2::coordinator
