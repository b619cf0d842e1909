#pragma once

#include <prometheus/registry.h>

#include <optional>
#include <string>
#include <vector>

#include "coordinator/archive.h"
#include "coordinator/board.h"
#include "coordinator/policy.h"

namespace sla2::coordinator {

/// Answers all that changes nothing, from the board and from a connection of its own to the store. It thus never takes
/// the lock that heartbeats need. Safe to call from any thread. An unknown job is a NotFound.
class Reader {
 public:
  Reader(const Board& board, Archive archive, Policy policy)
      : board_(board), archive_(std::move(archive)), policy_(std::move(policy)) {}

  v1::JobStatus job(const std::string& id, Time now, bool with_attempts = false) const;
  v1::ListJobsResponse list_jobs(int ended, Time now) const;
  v1::ListJobsResponse list_jobs(const v1::JobPage& page, Time now) const;
  v1::ReadLogResponse read_log(const v1::ReadLogRequest& request) const;
  v1::ListWorkersResponse list_workers(Time now) const;
  v1::GetUsageResponse usage(const v1::GetUsageRequest& request, Time now) const;
  std::string owner_of(const std::string& id) const;

  v1::ListUsersResponse list_users() const;
  std::optional<v1::User> holder_of(const std::string& token_hash) const;
  std::optional<int> quota_of(const std::string& user) const;
  /// In the first storage root. Empty without one.
  std::string home_of(const std::string& user) const;

  /// A line for each job, or for this one alone, that needs more slots than the workers in service have, or than its
  /// owner's quota allows.
  std::vector<std::string> shortfalls(const std::optional<std::string>& id = std::nullopt) const;
  /// The same for one user's jobs.
  std::vector<std::string> shortfalls_of(const std::string& user) const;

  const Policy& policy() const { return policy_; }

  /// Adds the metrics of the present state.
  void describe(prometheus::Registry& registry, Time now) const;

 private:
  v1::JobStatus stored_job(const std::string& id) const;
  /// By sequence. Of the last `ended` that have ended, only those that did so since that time.
  std::map<int64_t, v1::JobSummary> summaries(int64_t ended, Time ended_since, Time now) const;
  std::vector<std::string> shortfalls_among(const std::vector<std::shared_ptr<const Board::Job>>& jobs) const;
  v1::WorkerRecord record_of(const std::string& name) const;

  const Board& board_;
  Archive archive_;
  Policy policy_;
};

}  // namespace sla2::coordinator
