#pragma once

#include <filesystem>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/descriptor.h"
#include "coordinator/sqlite.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

struct StoredJob {
  /// Rises with each submission.
  int64_t sequence = 0;
  v1::Job spec;
  v1::JobStatus status;
};

/// It says no more than that there is a worker of this name.
inline bool is_blank(const v1::WorkerRecord& record) { return !record.drained() && record.failures() == 0; }

/// What is kept of the logs. The oldest goes first.
struct LogLimits {
  /// Of each job. Warnings are counted apart, so that a flood of other lines does not push them out.
  int lines = 10'000;
  int warnings = 1'000;
  /// Ended jobs that keep their log.
  int ended_jobs = 200;
};

/// All that outlives the coordinator's process. Writes belong in a transaction.
class Store {
 public:
  /// Locks the folder, and brings its schema up to date. Without a folder, the state is held in memory.
  /// Throws InputError if another coordinator has the folder, or a newer one has had it.
  explicit Store(const std::optional<std::filesystem::path>& folder, const LogLimits& limits = {});

  /// See Database::transaction.
  void transaction(bool durable, const std::function<void()>& body) { database_.transaction(durable, body); }

  /// Returns the job's sequence.
  int64_t add_job(const std::string& request_id, const v1::Job& spec, const v1::JobStatus& status);
  void update_job(const v1::JobStatus& status);
  std::optional<StoredJob> find_job(const std::string& id);
  std::optional<StoredJob> find_request(const std::string& request_id);
  std::vector<StoredJob> live_jobs();
  /// The jobs that ended last.
  std::vector<StoredJob> ended_jobs(int most);

  void put_worker(const v1::Worker& worker);
  void remove_worker(const std::string& id);
  std::vector<v1::Worker> workers();
  /// A blank record is removed.
  void put_worker_record(const v1::WorkerRecord& record);
  std::vector<v1::WorkerRecord> worker_records();

  /// Passes over the lines of ranks that it already has.
  void append_log(const std::string& job_id, std::span<const v1::LogLine> lines);
  v1::ReadLogResponse read_log(const v1::ReadLogRequest& request);

 private:
  void migrate(const std::string& name);
  std::vector<StoredJob> select_jobs(const std::string& condition, Database::Values values);

  LogLimits limits_;
  Descriptor lock_;
  Database database_;
};

}  // namespace sla2::coordinator
