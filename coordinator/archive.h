#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.h"
#include "coordinator/sqlite.h"
#include "sla2/v1/service.pb.h"
#include "sla2/v1/users.pb.h"

namespace sla2::coordinator {

struct StoredJob {
  /// Rises with each submission.
  int64_t sequence = 0;
  v1::Job spec;
  v1::JobStatus status;
};

struct StoredUser {
  v1::User user;
  /// Empty once they are removed.
  std::string token_hash;
};

struct Pulse {
  /// When a coordinator last ran on this state, to a few seconds.
  Time time;
  /// One has been taking it up as a backup since. That time does not count.
  bool is_restoring = false;
};

/// Reads the store through one connection. Safe to call from any thread.
class Archive {
 public:
  explicit Archive(std::shared_ptr<Database> database) : database_(std::move(database)) {}

  std::vector<StoredJob> live_jobs() const;
  std::optional<v1::JobStatus> find_job(const std::string& id) const;
  /// Much less to read than the job.
  std::optional<v1::JobSummary> find_summary(const std::string& id) const;
  /// The id and the settings of the job that this request made.
  std::optional<std::pair<std::string, v1::Job>> find_request(const std::string& request_id) const;
  /// Passes on each job's sequence and summary, from the one that ended last backwards.
  void each_ended(int64_t most, const std::function<void(int64_t, v1::JobSummary&)>& take) const;
  int64_t count_ended() const;
  /// The last ones of a job that have ended, in that order.
  std::vector<v1::Attempt> attempts(const std::string& job_id, int most) const;
  /// Passes on the last ones of all jobs, each with its job's owner.
  void each_attempt(int most, const std::function<void(const std::string&, const v1::Attempt&)>& take) const;

  std::optional<Pulse> last_pulse() const;

  std::vector<v1::Worker> workers() const;
  std::vector<v1::WorkerRecord> worker_records() const;
  std::vector<StoredUser> users() const;

  v1::ReadLogResponse read_log(const v1::ReadLogRequest& request) const;

 private:
  void add_tasks(v1::JobStatus& job) const;

  std::shared_ptr<Database> database_;
};

}  // namespace sla2::coordinator
