#include "coordinator/archive.h"

#include <fmt/core.h>

#include <algorithm>

#include "coordinator/schema.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

using Row = Database::Row;

constexpr int64_t kPageLines = 1000;

v1::LogLine to_line(const Row& row) {
  v1::LogLine line;
  line.set_task(row.text(1));
  line.set_attempt(row.integer(2));
  if (!row.is_null(3)) line.set_rank(row.integer(3));
  line.set_number(row.integer(4));
  *line.mutable_time() = to_timestamp(Time(Duration(row.integer(5))));
  line.set_warning(row.integer(6) != 0);
  line.set_text(row.text(7));
  return line;
}

}  // namespace

std::vector<StoredJob> Archive::live_jobs() const {
  std::vector<StoredJob> jobs;
  database_->snapshot([&] {
    database_->run("SELECT sequence, spec, status FROM jobs WHERE ended IS NULL", {}, [&](const Row& row) {
      StoredJob& job = jobs.emplace_back(StoredJob{row.integer(0)});
      parse_json(row.text(1), job.spec);
      parse_json(row.text(2), job.status);
      add_tasks(job.status);
    });
  });
  return jobs;
}

std::optional<v1::JobStatus> Archive::find_job(const std::string& id) const {
  std::optional<v1::JobStatus> job;
  database_->snapshot([&] {
    database_->run("SELECT status FROM jobs WHERE id = ?", {id},
                   [&](const Row& row) { parse_json(row.text(0), job.emplace()); });
    if (job) add_tasks(*job);
  });
  return job;
}

void Archive::add_tasks(v1::JobStatus& job) const {
  database_->run("SELECT status FROM tasks WHERE job = ? ORDER BY position", {job.id()},
                 [&](const Row& row) { parse_binary(row.text(0), *job.add_tasks()); });
  database_->run("SELECT task, rank, ending FROM rank_ends WHERE job = ?", {job.id()}, [&](const Row& row) {
    v1::RankStatus& rank = job.mutable_tasks()->at(row.integer(0)).mutable_ranks()->at(row.integer(1));
    parse_binary(row.text(2), *rank.mutable_end());
  });
}

std::optional<v1::JobSummary> Archive::find_summary(const std::string& id) const {
  std::optional<v1::JobSummary> summary;
  database_->run("SELECT summary FROM jobs WHERE id = ?", {id},
                 [&](const Row& row) { parse_binary(row.text(0), summary.emplace()); });
  return summary;
}

std::optional<std::pair<std::string, v1::Job>> Archive::find_request(const std::string& request_id) const {
  std::optional<std::pair<std::string, v1::Job>> found;
  database_->run("SELECT id, spec FROM jobs WHERE request_id = ?", {request_id},
                 [&](const Row& row) { parse_json(row.text(1), found.emplace(row.text(0), v1::Job()).second); });
  return found;
}

void Archive::each_ended(int64_t most, const std::function<void(int64_t, v1::JobSummary&)>& take) const {
  database_->run("SELECT sequence, summary FROM jobs WHERE ended IS NOT NULL ORDER BY ended DESC LIMIT ?", {most},
                 [&](const Row& row) {
                   v1::JobSummary summary;
                   parse_binary(row.text(1), summary);
                   take(row.integer(0), summary);
                 });
}

int64_t Archive::count_ended() const { return database_->integer("SELECT count(*) FROM jobs WHERE ended IS NOT NULL"); }

std::vector<v1::Attempt> Archive::attempts(const std::string& job_id, int most) const {
  std::vector<v1::Attempt> attempts;
  database_->run("SELECT attempt FROM attempts WHERE job = ? ORDER BY sequence DESC LIMIT ?", {job_id, most},
                 [&](const Row& row) { parse_binary(row.text(0), attempts.emplace_back()); });
  std::ranges::reverse(attempts);
  return attempts;
}

void Archive::each_attempt(int most, const std::function<void(const std::string&, const v1::Attempt&)>& take) const {
  database_->run(
      "SELECT summary, attempt FROM attempts CROSS JOIN jobs ON id = job ORDER BY attempts.sequence DESC LIMIT ?",
      {most}, [&](const Row& row) {
        v1::JobSummary job;
        v1::Attempt attempt;
        parse_binary(row.text(0), job);
        parse_binary(row.text(1), attempt);
        take(job.owner(), attempt);
      });
}

std::optional<Pulse> Archive::last_pulse() const {
  std::optional<Pulse> pulse;
  database_->run("SELECT time, restoring FROM pulse", {},
                 [&](const Row& row) { pulse = Pulse{Time(Duration(row.integer(0))), row.integer(1) != 0}; });
  return pulse;
}

std::vector<v1::Worker> Archive::workers() const {
  std::vector<v1::Worker> workers;
  database_->run("SELECT worker FROM workers", {},
                 [&](const Row& row) { parse_json(row.text(0), workers.emplace_back()); });
  return workers;
}

std::vector<v1::WorkerRecord> Archive::worker_records() const {
  std::vector<v1::WorkerRecord> records;
  database_->run("SELECT record FROM worker_records", {},
                 [&](const Row& row) { parse_json(row.text(0), records.emplace_back()); });
  return records;
}

std::vector<StoredUser> Archive::users() const {
  std::vector<StoredUser> users;
  database_->run("SELECT user, token_hash FROM users", {}, [&](const Row& row) {
    parse_json(row.text(0), users.emplace_back(StoredUser{.token_hash = row.text(1)}).user);
  });
  return users;
}

v1::ReadLogResponse Archive::read_log(const v1::ReadLogRequest& request) const {
  const std::string lines =
      fmt::format("FROM log WHERE job = ?1 AND (?2 IS NULL OR task = ?2) AND (?3 IS NULL OR rank = ?3) {}",
                  request.warnings_only() ? "AND warning = 1" : "");
  const Database::Value task = request.has_task() ? Database::Value(request.task()) : nullptr;
  const Database::Value rank = request.has_rank() ? Database::Value(request.rank()) : nullptr;
  const std::string before_tail = "SELECT position " + lines + " ORDER BY position DESC LIMIT 1 OFFSET ?4";
  const std::string select = "SELECT position, task, attempt, rank, number, time, warning, text " + lines +
                             " AND position > ?4 ORDER BY position LIMIT ?5";
  int64_t start = request.cursor();
  v1::ReadLogResponse page;
  database_->snapshot([&] {
    if (request.has_tail()) {
      start = std::max(start, database_->integer(before_tail.c_str(), {request.id(), task, rank, request.tail()}));
    }
    database_->run(select.c_str(), {request.id(), task, rank, start, kPageLines}, [&](const Row& row) {
      page.set_cursor(row.integer(0));
      *page.add_lines() = to_line(row);
    });
    if (page.lines_size() < kPageLines) {
      page.set_cursor(std::max(start, database_->integer("SELECT lines FROM jobs WHERE id = ?", {request.id()})));
    }
  });
  if (!request.warnings_only() && !request.has_task() && !request.has_rank()) {
    page.set_dropped(page.cursor() - start - page.lines_size());
  }
  return page;
}

}  // namespace sla2::coordinator
