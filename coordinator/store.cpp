#include "coordinator/store.h"

#include <fmt/core.h>
#include <google/protobuf/util/json_util.h>

#include <algorithm>
#include <array>

#include "base/error.h"
#include "base/file_lock.h"
#include "base/files.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

namespace fs = std::filesystem;

constexpr const char* kFileName = "state.db";
constexpr int64_t kPageLines = 1000;
/// They are read under the lock that heartbeats need.
constexpr int kMostListed = 1000;

/// Script N takes the schema from version N to N + 1. Messages are stored as protobuf's JSON.
constexpr std::array kMigrations = {R"sql(
  CREATE TABLE jobs (
    sequence   INTEGER PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    request_id TEXT NOT NULL UNIQUE,
    spec       TEXT NOT NULL,              -- sla2.v1.Job
    status     TEXT NOT NULL,              -- sla2.v1.JobStatus
    ended      INTEGER UNIQUE,             -- counts the jobs in the order of their ends; null while it lives
    lines      INTEGER NOT NULL DEFAULT 0  -- ever logged
  ) STRICT;
  CREATE TABLE workers (
    id     TEXT PRIMARY KEY,
    worker TEXT NOT NULL                   -- sla2.v1.Worker
  ) STRICT;
  CREATE TABLE log (
    job      TEXT NOT NULL,
    position INTEGER NOT NULL,             -- counts the job's lines from 1
    task     TEXT NOT NULL,
    attempt  INTEGER NOT NULL,
    rank     INTEGER,                      -- null in the coordinator's own lines
    number   INTEGER NOT NULL,
    time     INTEGER NOT NULL,             -- nanoseconds since 1970
    warning  INTEGER NOT NULL,
    text     TEXT NOT NULL,
    UNIQUE (job, position),
    UNIQUE (job, task, attempt, rank, number)
  ) STRICT;
  CREATE INDEX log_by_kind ON log (job, warning, position);
)sql",
                                    R"sql(
  CREATE TABLE worker_records (
    name   TEXT PRIMARY KEY,
    record TEXT NOT NULL                   -- sla2.v1.WorkerRecord
  ) STRICT;
)sql"};

Descriptor lock_folder(const fs::path& folder) {
  try {
    create_folders(folder);
    if (auto lock = try_lock(folder / "lock")) return std::move(*lock);
  } catch (const std::system_error& error) {
    throw InputError(fmt::format("cannot use the state folder: {}", error.what()));
  }
  throw InputError(fmt::format("another coordinator is using the state folder {}", folder.string()));
}

std::string to_json(const google::protobuf::Message& message) {
  google::protobuf::util::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  std::string json;
  const auto status = google::protobuf::util::MessageToJsonString(message, &json, options);
  if (!status.ok()) throw InputError(fmt::format("cannot store a {}: {}", message.GetTypeName(), status.ToString()));
  return json;
}

template <typename Message>
Message from_json(const std::string& json) {
  Message message;
  const auto status = google::protobuf::util::JsonStringToMessage(json, &message);
  if (!status.ok()) {
    throw std::runtime_error(fmt::format("the store holds a {} that is damaged, or from a newer sla2: {}",
                                         message.GetTypeName(), status.ToString()));
  }
  return message;
}

std::optional<StoredJob> only(std::vector<StoredJob> jobs) {
  if (jobs.empty()) return std::nullopt;
  return std::move(jobs.front());
}

}  // namespace

Store::Store(const std::optional<fs::path>& folder, const LogLimits& limits)
    : limits_(limits),
      lock_(folder ? lock_folder(fs::absolute(*folder)) : Descriptor()),
      database_(folder ? fs::absolute(*folder / kFileName).string() : ":memory:") {
  migrate(folder ? (*folder / kFileName).string() : "the store");
}

void Store::migrate(const std::string& name) {
  const int64_t found = database_.integer("PRAGMA user_version");
  if (found < 0 || found > std::ssize(kMigrations)) {
    throw InputError(fmt::format("{} has schema version {}, and this sla2 knows up to {}; use a newer sla2", name,
                                 found, kMigrations.size()));
  }
  database_.script("PRAGMA journal_mode = WAL");
  for (int64_t version = found; version < std::ssize(kMigrations); ++version) {
    transaction(true, [&] {
      database_.script(kMigrations[version]);
      database_.script(fmt::format("PRAGMA user_version = {}", version + 1));
    });
  }
}

int64_t Store::add_job(const std::string& request_id, const v1::Job& spec, const v1::JobStatus& status) {
  return database_.integer("INSERT INTO jobs (id, request_id, spec, status) VALUES (?, ?, ?, ?) RETURNING sequence",
                           {status.id(), request_id, to_json(spec), to_json(status)});
}

void Store::update_job(const v1::JobStatus& status) {
  database_.run("UPDATE jobs SET status = ? WHERE id = ?", {to_json(status), status.id()});
  if (!has_ended(status.state())) return;
  const int64_t ended = database_.integer("SELECT max(ended) FROM jobs") + 1;
  database_.run("UPDATE jobs SET ended = ? WHERE id = ?", {ended, status.id()});
  database_.run("DELETE FROM log WHERE job = (SELECT id FROM jobs WHERE ended = ?)", {ended - limits_.ended_jobs});
}

std::optional<StoredJob> Store::find_job(const std::string& id) { return only(select_jobs("id = ?", {id})); }

std::optional<StoredJob> Store::find_request(const std::string& request_id) {
  return only(select_jobs("request_id = ?", {request_id}));
}

std::vector<StoredJob> Store::live_jobs() { return select_jobs("ended IS NULL", {}); }

std::vector<StoredJob> Store::ended_jobs(int most) {
  return select_jobs("ended IS NOT NULL ORDER BY ended DESC LIMIT ?", {std::clamp(most, 0, kMostListed)});
}

std::vector<StoredJob> Store::select_jobs(const std::string& condition, Database::Values values) {
  std::vector<StoredJob> jobs;
  database_.run(("SELECT sequence, spec, status FROM jobs WHERE " + condition).c_str(), values, [&](const auto& row) {
    jobs.push_back({row.integer(0), from_json<v1::Job>(row.text(1)), from_json<v1::JobStatus>(row.text(2))});
  });
  return jobs;
}

void Store::put_worker(const v1::Worker& worker) {
  database_.run("REPLACE INTO workers (id, worker) VALUES (?, ?)", {worker.id(), to_json(worker)});
}

void Store::remove_worker(const std::string& id) { database_.run("DELETE FROM workers WHERE id = ?", {id}); }

std::vector<v1::Worker> Store::workers() {
  std::vector<v1::Worker> workers;
  database_.run("SELECT worker FROM workers", {},
                [&](const auto& row) { workers.push_back(from_json<v1::Worker>(row.text(0))); });
  return workers;
}

void Store::put_worker_record(const v1::WorkerRecord& record) {
  if (is_blank(record)) {
    database_.run("DELETE FROM worker_records WHERE name = ?", {record.name()});
  } else {
    database_.run("REPLACE INTO worker_records (name, record) VALUES (?, ?)", {record.name(), to_json(record)});
  }
}

std::vector<v1::WorkerRecord> Store::worker_records() {
  std::vector<v1::WorkerRecord> records;
  database_.run("SELECT record FROM worker_records", {},
                [&](const auto& row) { records.push_back(from_json<v1::WorkerRecord>(row.text(0))); });
  return records;
}

void Store::append_log(const std::string& job_id, std::span<const v1::LogLine> lines) {
  if (lines.empty()) return;
  int64_t position = database_.integer("SELECT lines FROM jobs WHERE id = ?", {job_id});
  bool warned = false;
  for (const v1::LogLine& line : lines) {
    const Database::Value rank = line.has_rank() ? Database::Value(line.rank()) : nullptr;
    position +=
        database_.integer("INSERT OR IGNORE INTO log VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING 1",
                          {job_id, position + 1, line.task(), line.attempt(), rank, line.number(),
                           to_time(line.time()).time_since_epoch().count(), line.warning() ? 1 : 0, line.text()});
    warned = warned || line.warning();
  }
  database_.run("UPDATE jobs SET lines = ? WHERE id = ?", {position, job_id});
  database_.run("DELETE FROM log WHERE job = ? AND warning = 0 AND position <= ?", {job_id, position - limits_.lines});
  if (warned) {
    database_.run(
        "DELETE FROM log WHERE job = ?1 AND warning = 1 AND position <= "
        "(SELECT position FROM log WHERE job = ?1 AND warning = 1 ORDER BY position DESC LIMIT 1 OFFSET ?2)",
        {job_id, limits_.warnings});
  }
}

v1::ReadLogResponse Store::read_log(const v1::ReadLogRequest& request) {
  const std::string sql = fmt::format(
      "SELECT position, task, attempt, rank, number, time, warning, text FROM log "
      "WHERE job = ? AND position > ? {} ORDER BY position LIMIT ?",
      request.warnings_only() ? "AND warning = 1" : "");
  v1::ReadLogResponse page;
  database_.run(sql.c_str(), {request.id(), request.cursor(), kPageLines}, [&](const Database::Row& row) {
    page.set_cursor(row.integer(0));
    v1::LogLine& line = *page.add_lines();
    line.set_task(row.text(1));
    line.set_attempt(row.integer(2));
    if (!row.is_null(3)) line.set_rank(row.integer(3));
    line.set_number(row.integer(4));
    *line.mutable_time() = to_timestamp(Time(Duration(row.integer(5))));
    line.set_warning(row.integer(6) != 0);
    line.set_text(row.text(7));
  });
  if (page.lines_size() < kPageLines) {
    page.set_cursor(
        std::max(request.cursor(), database_.integer("SELECT lines FROM jobs WHERE id = ?", {request.id()})));
  }
  if (!request.warnings_only()) page.set_dropped(page.cursor() - request.cursor() - page.lines_size());
  return page;
}

}  // namespace sla2::coordinator
