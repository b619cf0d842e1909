#include "coordinator/job_change.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "base/text.h"
#include "base/wording.h"
#include "coordinator/accounting.h"
#include "coordinator/blame.h"
#include "coordinator/lifecycle.h"
#include "job/plan/plan.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// The first rank to exit may only have lost its peer. The others get this long to tell what happened to them.
constexpr auto kLastWords = std::chrono::seconds(2);

/// The first retry is prompt, and the third outlasts a short outage of the storage.
constexpr double kBackoffGrowth = 8;

std::string describe(const v1::RankStatus& rank) {
  std::string message = rank.end().message();
  std::ranges::replace(message, '\n', ' ');
  return fmt::format("rank {} on {}: {}", rank.rank(), rank.worker(), message);
}

v1::RestartCause restart_cause(v1::Outcome first_failure) {
  switch (first_failure) {
    case v1::OUTCOME_CRASHED:
      return v1::RESTART_CAUSE_CRASHED;
    case v1::OUTCOME_HUNG:
      return v1::RESTART_CAUSE_HUNG;
    case v1::OUTCOME_LOST:
      return v1::RESTART_CAUSE_LOST;
    case v1::OUTCOME_STOPPED:
      return v1::RESTART_CAUSE_INTERRUPTED;
    default:
      return v1::RESTART_CAUSE_FAILED;
  }
}

Time kill_time(const v1::RankEnd& failure, Time now) {
  const bool is_cause_known = is_final(failure.outcome()) || failure.known_attempt() > 0;
  return is_cause_known ? now : now + kLastWords;
}

bool is_lost(const v1::TaskStatus& task) {
  return task.state() == v1::TASK_STATE_FAILED || task.state() == v1::TASK_STATE_CANCELLED;
}

// A level's failure fails its stage, so the other levels give up their slots, unless another variant needs them.
bool is_unwanted(const v1::JobStatus& job, const v1::TaskStatus& task) {
  const v1::Task& plan = task.plan();
  const auto fails_the_stage = [&](const v1::TaskStatus& other) {
    return other.state() == v1::TASK_STATE_FAILED && other.plan().variant() == plan.variant() &&
           other.plan().stage() == plan.stage();
  };
  const auto needs_it = [&](const v1::TaskStatus& other) {
    return other.plan().variant() != plan.variant() && needs(other.plan(), task.name());
  };
  return job.cancelled() || (job.has_failure() && std::ranges::any_of(job.tasks(), fails_the_stage) &&
                             std::ranges::none_of(job.tasks(), needs_it));
}

}  // namespace

const v1::TaskStatus* awaited_task(const v1::JobStatus& job, const v1::TaskStatus& task) {
  const v1::TaskStatus* awaited = nullptr;
  for (const std::string& name : task.plan().after()) {
    const auto earlier = std::ranges::find(job.tasks(), name, &v1::TaskStatus::name);
    if (earlier == job.tasks().end() || earlier->state() == v1::TASK_STATE_SUCCEEDED) continue;
    if (is_lost(*earlier) && needs(task.plan(), name)) return &*earlier;
    if (!is_lost(*earlier) && awaited == nullptr) awaited = &*earlier;
  }
  return awaited;
}

bool changes_only_its_rank(const v1::TaskStatus& task, int rank, const v1::RankEnd& end, Time now) {
  if (task.ranks(rank).hung() || end.known_attempt() > 0) return false;
  // The leader's last report has the task's figures, which are stored with the task.
  if (end.outcome() == v1::OUTCOME_DONE) return rank != 0;
  if (task.state() != v1::TASK_STATE_STOPPING) return false;
  return end.outcome() == v1::OUTCOME_STOPPED || (task.has_kill_at() && to_time(task.kill_at()) <= kill_time(end, now));
}

JobChange::JobChange(v1::JobStatus job, const RetryPolicy& policy, Time now)
    : job_(std::move(job)), policy_(policy), now_(now) {}

void JobChange::plan(const std::vector<v1::Task>& tasks) {
  *job_.mutable_submitted_at() = to_timestamp(now_);
  for (const v1::Task& plan : tasks) {
    v1::TaskStatus& task = *job_.add_tasks();
    task.set_name(plan.name());
    task.set_state(v1::TASK_STATE_WAITING);
    *task.mutable_plan() = plan;
  }
  settle();
}

void JobChange::start(int task_index, const Gang& gang) {
  v1::TaskStatus& task = *job_.mutable_tasks(task_index);
  close_wait(task, now_);
  advance(task, TaskEvent::kStart);
  task.set_attempt(std::max(task.attempt(), task.known_attempt()) + 1);
  const int size = std::ssize(gang.ranks);
  const int size_before = task.ranks_size();
  // Sums depend on the number of threads, so it stays even where the new workers would have another.
  if (size != size_before) task.set_threads(gang.threads);
  task.mutable_ranks()->Assign(gang.ranks.begin(), gang.ranks.end());
  // Only training sums over the ranks.
  const bool trains = task.plan().steps() > 0;
  if (trains) task.set_preferred_ranks(size);
  if (!task.has_started_at()) *task.mutable_started_at() = to_timestamp(now_);
  *task.mutable_attempt_started_at() = to_timestamp(now_);
  task.clear_ended_at();
  task.clear_restart_cause();
  task.clear_has_lent();
  task.clear_borrowed_from();
  if (!gang.lender.empty()) task.set_borrowed_from(gang.lender);
  job_.set_device(gang.device);

  std::set<std::string> workers;
  for (const v1::RankStatus& rank : gang.ranks) workers.insert(rank.worker());
  note(task,
       fmt::format("attempt {} starts with {} on {}", task.attempt(), counted(size, "rank"), fmt::join(workers, ", ")));
  if (trains && size_before != 0 && size != size_before) {
    note(task,
         fmt::format("attempt {} has {} instead of {}, so its results will differ by rounding", task.attempt(),
                     counted(size, "rank"), size_before),
         true);
  }
  settle();
}

void JobChange::request_stop(int task_index, v1::RestartCause cause, const std::string& why) {
  v1::TaskStatus& task = *job_.mutable_tasks(task_index);
  if (task.state() != v1::TASK_STATE_RUNNING) return;
  stop(task, v1::STOP_CAUSE_REQUESTED);
  task.set_restart_cause(cause);
  if (cause == v1::RESTART_CAUSE_GROWING) task.clear_preferred_ranks();
  note(task, fmt::format("attempt {} is to save and stop: {}", task.attempt(), why));
  settle();
}

void JobChange::record_checkpoint(int task_index, const v1::Saved& saved) {
  v1::TaskStatus& task = *job_.mutable_tasks(task_index);
  if (saved.step() <= task.saved_step()) return;
  task.set_saved_step(saved.step());
  *task.mutable_last_saved() = saved;
  *task.mutable_saved_at() = to_timestamp(now_);
  task.set_failures(0);
  credit_workers(task);
}

void JobChange::end_rank(int task_index, int rank_index, const v1::RankEnd& end) {
  v1::TaskStatus& task = *job_.mutable_tasks(task_index);
  v1::RankStatus& rank = *task.mutable_ranks(rank_index);
  if (rank.has_end()) return;
  v1::RankEnd& kept = *rank.mutable_end() = end;
  catch_up(task_index, end.known_attempt());
  // It may see its peers go before it is killed itself, and report that.
  if (rank.hung() && (end.outcome() == v1::OUTCOME_KILLED || end.outcome() == v1::OUTCOME_FAILED)) {
    kept.set_outcome(v1::OUTCOME_HUNG);
    kept.set_message(fmt::format("its gang made no progress, and it had done no work for {:.0f} s, the longest of all",
                                 rank.still_seconds()));
    *kept.mutable_time() = to_timestamp(to_time(end.time()) - from_seconds(rank.still_seconds()));
  }

  if (end.outcome() == v1::OUTCOME_STOPPED) {
    stop(task, v1::STOP_CAUSE_INTERRUPTED);
  } else if (end.outcome() != v1::OUTCOME_DONE) {
    stop(task, v1::STOP_CAUSE_FAILURE);
    kill_by(task, kill_time(end, now_));
  }
  if (std::ranges::all_of(task.ranks(), &v1::RankStatus::has_end)) end_attempt(task);
  settle();
}

void JobChange::end_hang(int task_index) {
  v1::TaskStatus& task = *job_.mutable_tasks(task_index);
  if (task.has_kill_at() || !holds_slots(task.state())) return;
  // A host runs ahead of its GPU, so the rank that stood still first may be one that is only held up.
  const auto suspicion = [](const v1::RankStatus& rank) {
    return std::tuple(!rank.has_end(), !rank.waits_for_peers(), rank.still_seconds());
  };
  std::ranges::max_element(*task.mutable_ranks(), {}, suspicion)->set_hung(true);
  stop(task, v1::STOP_CAUSE_FAILURE);
  kill_by(task, now_);
}

void JobChange::take_as_restored(Time known_until) {
  for (int index = 0; index < job_.tasks_size(); ++index) {
    v1::TaskStatus& task = *job_.mutable_tasks(index);
    if (asks_for_slots(task)) {
      close_wait(task, known_until);
      *task.mutable_waiting_since() = to_timestamp(now_);
    }
    request_stop(index, v1::RESTART_CAUSE_RESTORED, "the coordinator was restored from a backup");
  }
}

void JobChange::pause() {
  job_.set_paused(true);
  for (int index = 0; index < job_.tasks_size(); ++index) {
    request_stop(index, v1::RESTART_CAUSE_PAUSED, "the job is paused");
    job_.mutable_tasks(index)->clear_preferred_ranks();
  }
  settle();
}

void JobChange::resume() {
  job_.set_paused(false);
  settle();
}

void JobChange::set_priority(int priority) { job_.set_priority(priority); }

void JobChange::catch_up(int task_index, int known_attempt) {
  v1::TaskStatus& task = *job_.mutable_tasks(task_index);
  task.set_known_attempt(std::max(task.known_attempt(), known_attempt));
}

void JobChange::cancel(bool force) {
  job_.set_cancelled(true);
  settle();
  for (v1::TaskStatus& task : *job_.mutable_tasks()) {
    if (force && holds_slots(task.state())) kill_by(task, now_);
  }
}

void JobChange::stop(v1::TaskStatus& task, v1::StopCause cause) {
  if (task.state() != v1::TASK_STATE_RUNNING) return;
  advance(task, TaskEvent::kStop);
  task.set_stop_cause(cause);
}

void JobChange::kill_by(v1::TaskStatus& task, Time time) {
  if (!task.has_kill_at() || time < to_time(task.kill_at())) *task.mutable_kill_at() = to_timestamp(time);
}

void JobChange::end_attempt(v1::TaskStatus& task) {
  const auto outcome = [](const v1::RankStatus& rank) { return rank.end().outcome(); };
  const auto failure = find_failure(task);

  if (std::ranges::count(task.ranks(), v1::OUTCOME_DONE, outcome) == task.ranks_size()) {
    advance(task, TaskEvent::kFinish);
    task.clear_failure();
    task.clear_restart_cause();
    credit_workers(task);
    note(task, fmt::format("attempt {} succeeded", task.attempt()));
  } else if (task.known_attempt() >= task.attempt() && !is_unwanted(job_, task)) {
    advance(task, TaskEvent::kRequeue);
    task.clear_ready_at();
    task.set_restart_cause(v1::RESTART_CAUSE_RESTORED);
    note(task, fmt::format("attempt {} is void, since the task had come to attempt {} before the coordinator's state "
                           "went back",
                           task.attempt(), task.known_attempt()));
  } else if (failure && !is_unwanted(job_, task) &&
             (task.stop_cause() != v1::STOP_CAUSE_REQUESTED || is_final(outcome(failure->first())))) {
    retry_or_give_up(task, *failure);
  } else {
    advance(task, is_unwanted(job_, task) ? TaskEvent::kCancel : TaskEvent::kRequeue);
    task.clear_ready_at();
    if (task.restart_cause() == v1::RESTART_CAUSE_UNSPECIFIED && !is_unwanted(job_, task)) {
      task.set_restart_cause(v1::RESTART_CAUSE_INTERRUPTED);
    }
    const auto killed = std::ranges::find(task.ranks(), v1::OUTCOME_KILLED, outcome);
    if (failure) *task.mutable_failure() = *failure;
    if (failure || killed != task.ranks().end()) {
      const std::string cause = describe(failure ? failure->first() : *killed);
      note(task, fmt::format("attempt {} may have ended without saving: {}", task.attempt(), cause), true);
    } else {
      note(task, fmt::format("attempt {} stopped", task.attempt()));
    }
  }

  *task.mutable_ended_at() = to_timestamp(now_);
  ended_attempts_.push_back(close_attempt(task, now_));
  task.clear_stop_cause();
  task.clear_kill_at();
  task.clear_seconds_left();
  for (v1::RankStatus& rank : *task.mutable_ranks()) rank.mutable_end()->clear_last_lines();
}

void JobChange::retry_or_give_up(v1::TaskStatus& task, const v1::AttemptFailure& failure) {
  const v1::RankStatus& first = failure.first();
  const v1::Outcome outcome = first.end().outcome();
  // A task that has just failed elsewhere says nothing about this worker. Bad input may be a share that it lacks.
  const bool failed_elsewhere = task.failures() > 0 && task.failure().first().worker() != first.worker();
  if (outcome != v1::OUTCOME_PERMANENT && !failed_elsewhere) blamed_workers_.push_back(first.worker());
  const bool input_served_before = outcome == v1::OUTCOME_BAD_INPUT && task.has_saved_at() &&
                                   to_time(task.saved_at()) < to_time(task.attempt_started_at()) &&
                                   (task.failures() == 0 || task.failure().first().end().outcome() != outcome);

  *task.mutable_failure() = failure;
  task.set_failures(task.failures() + 1);
  task.set_restart_cause(restart_cause(outcome));
  if ((is_final(outcome) && !input_served_before) || task.failures() > policy_.retries) {
    advance(task, TaskEvent::kGiveUp);
    if (!job_.has_failure()) *job_.mutable_failure() = task.failure();
    note(task, fmt::format("attempt {} failed, and no other follows: {}", task.attempt(), describe(first)), true);
    return;
  }
  const double pause =
      std::min(to_seconds(policy_.backoff) * std::pow(kBackoffGrowth, std::min(task.failures() - 1, 100)),
               to_seconds(policy_.longest_backoff));
  advance(task, TaskEvent::kRequeue);
  *task.mutable_waiting_since() = to_timestamp(now_);
  *task.mutable_ready_at() = to_timestamp(now_ + from_seconds(pause));
  note(task,
       fmt::format("attempt {} failed, and the next follows in {:g} s: {}", task.attempt(), pause, describe(first)),
       true);
}

void JobChange::credit_workers(const v1::TaskStatus& task) {
  for (const v1::RankStatus& rank : task.ranks()) proven_workers_.insert(rank.worker());
}

/// Draws the consequences of a change for the other tasks and for the job.
void JobChange::settle() {
  for (v1::TaskStatus& task : *job_.mutable_tasks()) {
    // A task comes after those that it waits for, so one pass carries a failure to all that need its result.
    const v1::TaskStatus* awaited = task.state() == v1::TASK_STATE_WAITING ? awaited_task(job_, task) : nullptr;
    if (is_unwanted(job_, task) || (awaited != nullptr && is_lost(*awaited))) {
      stop(task, v1::STOP_CAUSE_REQUESTED);
      close_wait(task, now_);
      if (task.state() == v1::TASK_STATE_WAITING) advance(task, TaskEvent::kCancel);
    }
    if (task.state() != v1::TASK_STATE_WAITING) {
      task.clear_waiting();
    } else if (awaited != nullptr) {
      task.set_waiting("comes after " + awaited->name());
    } else if (job_.paused()) {
      close_wait(task, now_);
      task.clear_ready_at();
      task.set_waiting("the job is paused");
    } else if (!task.has_ready_at()) {
      *task.mutable_waiting_since() = *task.mutable_ready_at() = to_timestamp(now_);
      task.clear_waiting();
    }
  }
  job_.set_state(job_state(job_));
  if (has_ended(job_.state())) *job_.mutable_ended_at() = to_timestamp(now_);
}

void JobChange::note(const v1::TaskStatus& task, const std::string& text, bool warning) {
  v1::LogLine& line = notes_.emplace_back();
  *line.mutable_time() = to_timestamp(now_);
  line.set_text((warning ? "[warning] " : "") + printable(text));
  line.set_warning(warning);
  line.set_task(task.name());
  line.set_attempt(task.attempt());
}

}  // namespace sla2::coordinator
