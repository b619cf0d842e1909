#pragma once

#include <string>
#include <vector>

#include "coordinator/shared/clock.h"
#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

struct RetryPolicy {
  /// Attempts that may follow a failure, counted since the task's last new checkpoint.
  int retries = 3;
  /// The pause before the first of them. It doubles each time, up to `longest_backoff`.
  Duration backoff = std::chrono::seconds(1);
  Duration longest_backoff = std::chrono::minutes(1);
};

/// A task of the job that has to succeed before this one starts and has not, or null.
const v1::TaskStatus* awaited_task(const v1::JobStatus& job, const v1::TaskStatus& task);

/// The rules of a job's life. It works on a copy of the status, which the caller stores before anyone acts on it.
/// Tasks are named by their index.
class JobChange {
 public:
  JobChange(v1::JobStatus job, const RetryPolicy& policy, Time now);

  /// Gives a new job its tasks.
  void plan(const std::vector<v1::Task>& tasks);
  /// Starts the next attempt of a waiting task.
  void start(int task, const std::vector<v1::RankStatus>& ranks);
  /// Asks the ranks to save and stop, if the task runs.
  void request_stop(int task);
  /// A new checkpoint shows progress, and so forgives the failures before it.
  void record_checkpoint(int task, int step);
  /// Ends the other ranks unless this one finished, and the attempt with its last rank.
  void end_rank(int task, int rank, const v1::RankEnd& end);
  void cancel(bool force);

  const v1::JobStatus& job() const { return job_; }
  /// Lines for the job's log that say what happened.
  const std::vector<v1::LogLine>& notes() const { return notes_; }

 private:
  void stop(v1::TaskStatus& task, v1::StopCause cause);
  void kill_by(v1::TaskStatus& task, Time time);
  void end_attempt(v1::TaskStatus& task);
  void retry_or_give_up(v1::TaskStatus& task);
  void settle();
  void note(const v1::TaskStatus& task, const std::string& text, bool warning = false);

  v1::JobStatus job_;
  RetryPolicy policy_;
  Time now_;
  std::vector<v1::LogLine> notes_;
};

}  // namespace sla2::coordinator
