#include "coordinator/schema.h"

#include <fmt/core.h>
#include <google/protobuf/util/json_util.h>

#include <array>

#include "base/error.h"

namespace sla2::coordinator {
namespace {

/// Script N takes the schema from version N to N + 1.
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
)sql",
                                    R"sql(
  -- The job's status now leaves out its tasks.
  ALTER TABLE jobs ADD COLUMN summary BLOB; -- sla2.v1.JobSummary
  CREATE TABLE tasks (
    job      TEXT NOT NULL,
    position INTEGER NOT NULL,             -- in the job's plan, from 0
    status   BLOB NOT NULL,                -- sla2.v1.TaskStatus
    UNIQUE (job, position)
  ) STRICT;
  CREATE TABLE rank_ends (                 -- those that came after their task's row was written
    job    TEXT NOT NULL,
    task   INTEGER NOT NULL,               -- its position
    rank   INTEGER NOT NULL,
    ending BLOB NOT NULL,                  -- sla2.v1.RankEnd
    UNIQUE (job, task, rank)
  ) STRICT;
  CREATE TABLE attempts (
    sequence INTEGER PRIMARY KEY,          -- in the order of their ends
    job      TEXT NOT NULL,
    attempt  BLOB NOT NULL                 -- sla2.v1.Attempt
  ) STRICT;
  CREATE INDEX attempts_by_job ON attempts (job, sequence);
  CREATE TABLE pulse (                     -- one row
    id   INTEGER PRIMARY KEY,
    time INTEGER NOT NULL                  -- when the coordinator last ran, in nanoseconds since 1970
  ) STRICT;
)sql",
                                    R"sql(
  -- 1 while the coordinator takes this up as a backup; the time then stands still.
  ALTER TABLE pulse ADD COLUMN restoring INTEGER NOT NULL DEFAULT 0;
  CREATE TABLE users (
    name       TEXT PRIMARY KEY,
    user       TEXT NOT NULL,              -- sla2.v1.User
    token_hash TEXT NOT NULL               -- SHA-256, in hexadecimal; empty once they are removed
  ) STRICT;
)sql"};

}  // namespace

void migrate(Database& database, const std::string& name) {
  const int64_t found = database.integer("PRAGMA user_version");
  if (found < 0 || found > std::ssize(kMigrations)) {
    throw InputError(fmt::format("{} has schema version {}, and this sla2 knows up to {}; use a newer sla2", name,
                                 found, kMigrations.size()));
  }
  for (int64_t version = found; version < std::ssize(kMigrations); ++version) {
    database.transaction(true, [&] {
      database.script(kMigrations[version]);
      database.script(fmt::format("PRAGMA user_version = {}", version + 1));
    });
  }
}

std::string to_json(const google::protobuf::Message& message) {
  google::protobuf::util::JsonPrintOptions options;
  options.preserve_proto_field_names = true;
  std::string json;
  const auto status = google::protobuf::util::MessageToJsonString(message, &json, options);
  if (!status.ok()) throw InputError(fmt::format("cannot store a {}: {}", message.GetTypeName(), status.ToString()));
  return json;
}

void parse_json(const std::string& json, google::protobuf::Message& message) {
  const auto status = google::protobuf::util::JsonStringToMessage(json, &message);
  if (status.ok()) return;
  throw std::runtime_error(fmt::format("the store holds a {} that is damaged, or from a newer sla2: {}",
                                       message.GetTypeName(), status.ToString()));
}

void parse_binary(const std::string& bytes, google::protobuf::Message& message) {
  if (message.ParseFromString(bytes)) return;
  throw std::runtime_error(fmt::format("the store holds a {} that is damaged", message.GetTypeName()));
}

}  // namespace sla2::coordinator
