#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>

#include "base/descriptor.h"
#include "coordinator/archive.h"
#include "coordinator/state_folder.h"

namespace sla2::coordinator {

/// It says no more than that there is a worker of this name.
inline bool is_blank(const v1::WorkerRecord& record) {
  return !record.drained() && !record.cordoned() && record.failures() == 0 && !record.has_lost();
}

/// What is kept of the logs. The oldest goes first.
struct LogLimits {
  /// Of each job. Warnings are counted apart, so that a flood of other lines does not push them out.
  int lines = 10'000;
  int warnings = 1'000;
  /// Ended jobs that keep their log.
  int ended_jobs = 200;
};

/// All that outlives the coordinator's process. Writes belong in a transaction, and store only what has changed.
class Store {
 public:
  /// Opens a StateFolder, and brings its schema up to date. Without a folder, the state is held in memory.
  /// Throws InputError if the folder cannot be used, or a newer coordinator has had it.
  explicit Store(const std::optional<std::filesystem::path>& folder, const LogLimits& limits = {},
                 const std::optional<std::filesystem::path>& backup = std::nullopt);

  /// For the writer.
  Archive archive() const { return Archive(database_); }
  /// For others. It has a connection of its own, and so holds up no write, unless the state is in memory.
  Archive open_archive() const { return Archive(connect()); }
  /// A copy of the database, in a file that has no name. Safe to call from any thread, and it holds up no write either.
  Descriptor back_up() const;

  /// Throws if the files have gone.
  void check() const;
  /// See Database::transaction.
  void transaction(bool durable, const std::function<void()>& body);

  /// Returns the job's sequence.
  int64_t add_job(const std::string& request_id, const v1::Job& spec, const v1::JobStatus& status);
  /// Passes over the tasks that are as they were before.
  void update_job(const v1::JobStatus& before, const v1::JobStatus& status);
  void add_rank_end(const std::string& job_id, int task, int rank, const v1::RankEnd& end);
  void add_attempt(const std::string& job_id, const v1::Attempt& attempt);

  void put_pulse(const Pulse& pulse);

  void put_worker(const v1::Worker& worker);
  void remove_worker(const std::string& id);
  /// A blank record is removed.
  void put_worker_record(const v1::WorkerRecord& record);

  void put_user(const StoredUser& stored);

  /// Passes over the lines of ranks that it already has.
  void append_log(const std::string& job_id, std::span<const v1::LogLine> lines);

 private:
  std::shared_ptr<Database> connect() const;
  void split_whole_jobs();
  void write_status(const v1::JobStatus& before, v1::JobStatus status);

  LogLimits limits_;
  std::optional<StateFolder> folder_;
  std::shared_ptr<Database> database_;
  /// Opened early, so that it can still read files that have been deleted.
  std::shared_ptr<Database> for_backups_;
  mutable std::mutex backing_up_;
};

}  // namespace sla2::coordinator
