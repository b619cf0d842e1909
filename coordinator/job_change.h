#pragma once

#include <set>
#include <string>
#include <vector>

#include "coordinator/policy.h"
#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

/// The slots that an attempt gets.
struct Gang {
  std::vector<v1::RankStatus> ranks;
  v1::Device device = v1::DEVICE_CPU;
  /// The fewest that any of its workers has for a rank.
  int threads = 1;
  /// The job that waits for these slots, or empty.
  std::string lender;
};

/// A task of the job that keeps this one from starting, or null. One that does so for good goes first.
const v1::TaskStatus* awaited_task(const v1::JobStatus& job, const v1::TaskStatus& task);

/// Whether this end of a rank changes nothing else, provided that another rank of the gang still runs.
bool changes_only_its_rank(const v1::TaskStatus& task, int rank, const v1::RankEnd& end, Time now);

/// The rules of a job's life. It works on a copy of the status, which the caller stores before anyone acts on it.
/// Tasks are named by their index.
class JobChange {
 public:
  JobChange(v1::JobStatus job, const RetryPolicy& policy, Time now);

  /// Gives a new job its tasks.
  void plan(const std::vector<v1::Task>& tasks);
  /// Starts the next attempt of a waiting task.
  void start(int task, const Gang& gang);
  /// Another task starts on slots that this one waits for.
  void lend(int task) { job_.mutable_tasks(task)->set_has_lent(true); }
  /// Asks the ranks to save and stop, if the task runs.
  void request_stop(int task, v1::RestartCause cause, const std::string& why);
  /// A new checkpoint shows progress, and so forgives the failures before it.
  void record_checkpoint(int task, const v1::Saved& saved);
  /// Ends the other ranks unless this one finished, and the attempt with its last rank.
  void end_rank(int task, int rank, const v1::RankEnd& end);
  /// Has the ranks killed, and blames the one that has stood still the longest.
  void end_hang(int task);
  /// Asks the attempts to stop, and leaves the time since `known_until` out of the waits.
  void take_as_restored(Time known_until);
  void cancel(bool force);
  void pause();
  void resume();
  void set_priority(int priority);
  /// The task's next attempt gets a number above this one.
  void catch_up(int task, int known_attempt);

  const v1::JobStatus& job() const { return job_; }
  /// Lines for the job's log that say what happened.
  const std::vector<v1::LogLine>& notes() const { return notes_; }
  const std::vector<v1::Attempt>& ended_attempts() const { return ended_attempts_; }
  /// The names of the workers on which an attempt failed first, and of those whose ranks showed progress.
  const std::vector<std::string>& blamed_workers() const { return blamed_workers_; }
  const std::set<std::string>& proven_workers() const { return proven_workers_; }

 private:
  void stop(v1::TaskStatus& task, v1::StopCause cause);
  void kill_by(v1::TaskStatus& task, Time time);
  void end_attempt(v1::TaskStatus& task);
  void retry_or_give_up(v1::TaskStatus& task, const v1::AttemptFailure& failure);
  void credit_workers(const v1::TaskStatus& task);
  void settle();
  void note(const v1::TaskStatus& task, const std::string& text, bool warning = false);

  v1::JobStatus job_;
  RetryPolicy policy_;
  Time now_;
  std::vector<v1::LogLine> notes_;
  std::vector<v1::Attempt> ended_attempts_;
  std::vector<std::string> blamed_workers_;
  std::set<std::string> proven_workers_;
};

}  // namespace sla2::coordinator
