#include "coordinator/store.h"

#include "base/error.h"
#include "coordinator/schema.h"
#include "coordinator/summary.h"
#include "rpc/status.h"

namespace sla2::coordinator {

namespace fs = std::filesystem;
using Blob = Database::Blob;

Store::Store(const std::optional<fs::path>& folder, const LogLimits& limits, const std::optional<fs::path>& backup)
    : limits_(limits) {
  if (folder) folder_.emplace(*folder, backup);
  const std::string name = folder_ ? folder_->database().string() : ":memory:";
  database_ = std::make_shared<Database>(name);
  migrate(*database_, name);
  database_->script("PRAGMA journal_mode = WAL");
  split_whole_jobs();
  for_backups_ = connect();
  if (folder_) folder_->note_files();
}

std::shared_ptr<Database> Store::connect() const {
  if (!folder_) return database_;
  auto connection = std::make_shared<Database>(folder_->database());
  // The first read opens the write-ahead log.
  connection->run("SELECT count(*) FROM sqlite_schema");
  return connection;
}

/// Up to version 2, a job's status held its tasks, and it had no summary. A start that is cut short keeps what it did.
void Store::split_whole_jobs() {
  std::vector<int64_t> whole;
  database_->run("SELECT sequence FROM jobs WHERE summary IS NULL", {},
                 [&](const auto& row) { whole.push_back(row.integer(0)); });
  for (const int64_t sequence : whole) {
    v1::JobStatus status;
    database_->run("SELECT status FROM jobs WHERE sequence = ?", {sequence},
                   [&](const auto& row) { parse_json(row.text(0), status); });
    database_->transaction(false, [&] { write_status({}, std::move(status)); });
  }
}

Descriptor Store::back_up() const {
  if (!folder_) throw InputError("this coordinator keeps its state in memory, and makes no backups");
  const std::scoped_lock lock(backing_up_);
  return folder_->copy(*for_backups_);
}

void Store::check() const {
  if (folder_) folder_->check_files();
}

void Store::transaction(bool durable, const std::function<void()>& body) {
  check();
  database_->transaction(durable, body);
}

int64_t Store::add_job(const std::string& request_id, const v1::Job& spec, const v1::JobStatus& status) {
  const int64_t sequence =
      database_->integer("INSERT INTO jobs (id, request_id, spec, status) VALUES (?, ?, ?, '') RETURNING sequence",
                         {status.id(), request_id, to_json(spec)});
  write_status({}, status);
  return sequence;
}

void Store::update_job(const v1::JobStatus& before, const v1::JobStatus& status) {
  write_status(before, status);
  if (!has_ended(status.state())) return;
  const int64_t ended = database_->integer("SELECT max(ended) FROM jobs") + 1;
  database_->run("UPDATE jobs SET ended = ? WHERE id = ?", {ended, status.id()});
  database_->run("DELETE FROM log WHERE job = (SELECT id FROM jobs WHERE ended = ?)", {ended - limits_.ended_jobs});
}

void Store::write_status(const v1::JobStatus& before, v1::JobStatus status) {
  for (int index = 0; index < status.tasks_size(); ++index) {
    const std::string task = status.tasks(index).SerializeAsString();
    if (index < before.tasks_size() && task == before.tasks(index).SerializeAsString()) continue;
    database_->run("REPLACE INTO tasks VALUES (?, ?, ?)", {status.id(), index, Blob{task}});
    database_->run("DELETE FROM rank_ends WHERE job = ? AND task = ?", {status.id(), index});
  }
  // Only an ended job's figures are read from it, and those do not depend on the time.
  const std::string summary = summarize(status, Time()).SerializeAsString();
  status.clear_tasks();
  database_->run("UPDATE jobs SET status = ?, summary = ? WHERE id = ?", {to_json(status), Blob{summary}, status.id()});
}

void Store::add_rank_end(const std::string& job_id, int task, int rank, const v1::RankEnd& end) {
  database_->run("REPLACE INTO rank_ends VALUES (?, ?, ?, ?)", {job_id, task, rank, Blob{end.SerializeAsString()}});
}

void Store::add_attempt(const std::string& job_id, const v1::Attempt& attempt) {
  database_->run("INSERT INTO attempts (job, attempt) VALUES (?, ?)", {job_id, Blob{attempt.SerializeAsString()}});
}

void Store::put_pulse(const Pulse& pulse) {
  database_->run("REPLACE INTO pulse VALUES (0, ?, ?)",
                 {pulse.time.time_since_epoch().count(), pulse.is_restoring ? 1 : 0});
}

void Store::put_worker(const v1::Worker& worker) {
  database_->run("REPLACE INTO workers (id, worker) VALUES (?, ?)", {worker.id(), to_json(worker)});
}

void Store::remove_worker(const std::string& id) { database_->run("DELETE FROM workers WHERE id = ?", {id}); }

void Store::put_worker_record(const v1::WorkerRecord& record) {
  if (is_blank(record)) {
    database_->run("DELETE FROM worker_records WHERE name = ?", {record.name()});
  } else {
    database_->run("REPLACE INTO worker_records (name, record) VALUES (?, ?)", {record.name(), to_json(record)});
  }
}

void Store::put_user(const StoredUser& stored) {
  database_->run("REPLACE INTO users VALUES (?, ?, ?)", {stored.user.name(), to_json(stored.user), stored.token_hash});
}

void Store::append_log(const std::string& job_id, std::span<const v1::LogLine> lines) {
  if (lines.empty()) return;
  int64_t position = database_->integer("SELECT lines FROM jobs WHERE id = ?", {job_id});
  bool warned = false;
  for (const v1::LogLine& line : lines) {
    const Database::Value rank = line.has_rank() ? Database::Value(line.rank()) : nullptr;
    position +=
        database_->integer("INSERT OR IGNORE INTO log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING 1",
                           {job_id, position + 1, line.task(), line.attempt(), rank, line.number(),
                            to_time(line.time()).time_since_epoch().count(), line.warning() ? 1 : 0, line.text()});
    warned = warned || line.warning();
  }
  database_->run("UPDATE jobs SET lines = ? WHERE id = ?", {position, job_id});
  database_->run("DELETE FROM log WHERE job = ? AND warning = 0 AND position <= ?", {job_id, position - limits_.lines});
  if (warned) {
    database_->run(
        "DELETE FROM log WHERE job = ?1 AND warning = 1 AND position <= "
        "(SELECT position FROM log WHERE job = ?1 AND warning = 1 ORDER BY position DESC LIMIT 1 OFFSET ?2)",
        {job_id, limits_.warnings});
  }
}

}  // namespace sla2::coordinator
