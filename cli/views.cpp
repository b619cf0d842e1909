#include "cli/views.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "base/text.h"
#include "base/wording.h"
#include "cli/terminal.h"
#include "rpc/status.h"

namespace sla2::cli {
namespace {

constexpr int kMostNamed = 3;

std::string names_or_count(const auto& names, std::string_view noun) {
  return std::ssize(names) > kMostNamed ? counted(std::ssize(names), noun) : fmt::format("{}", fmt::join(names, ", "));
}

std::string workers_of(const v1::TaskStatus& task) {
  std::set<std::string> names;
  for (const v1::RankStatus& rank : task.ranks()) names.insert(rank.worker());
  return names_or_count(names, "worker");
}

/// The gang's size, or the sizes that it may have.
std::string ranks_text(const v1::TaskStatus& task) {
  const v1::Task& plan = task.plan();
  if (task.state() != v1::TASK_STATE_WAITING && task.attempt() > 0) return std::to_string(task.ranks_size());
  const bool is_range = plan.min_ranks() > 0 && plan.min_ranks() < plan.ranks();
  return is_range ? fmt::format("{}-{}", plan.min_ranks(), plan.ranks()) : std::to_string(plan.ranks());
}

std::string worker_state(const v1::WorkerSummary& summary) {
  if (summary.worker().leaving()) return "leaving";
  if (summary.drained()) return summary.busy_slots() > 0 ? "draining" : "drained";
  if (summary.cordoned()) return "cordoned";
  return summary.set_aside() ? "set aside after " + counted(summary.failures(), "failure") : "in service";
}

std::string progress_text(const v1::TaskStatus& task) {
  if (!task.has_progress()) return holds_slots(task.state()) ? "starting" : "";
  const v1::Progress& progress = task.progress();
  std::string text = fmt::format("{}/{} {}", progress.done(), progress.total(), printable(progress.unit()));
  if (task.last_step().has_loss()) text += fmt::format(", loss {:.4g}", task.last_step().loss());
  if (task.has_seconds_left() && progress.done() < progress.total()) {
    text += fmt::format(", {} left", format_duration(task.seconds_left()));
  }
  return text;
}

/// Without the waits between its attempts.
std::string took_text(const v1::TaskStatus& task) {
  const double seconds =
      task.has_run_seconds() ? task.run_seconds() : to_seconds(to_time(task.ended_at()) - to_time(task.started_at()));
  int attempts = 1;
  for (const v1::Restarts& restarts : task.restarts()) attempts += restarts.count();
  return "took " + format_duration(seconds) + (attempts > 1 ? " in " + counted(attempts, "attempt") : "");
}

/// Three figures, however small the job.
std::string hours(double slot_seconds) {
  const double value = slot_seconds / 3600;
  return value >= 100 ? fmt::format("{:.0f}", value) : value < 0.0001 ? "0" : fmt::format("{:.3g}", value);
}

std::string time_left_text(const v1::JobStatus& job) {
  const std::string time = format_duration(job.seconds_left());
  if (job.untimed_tasks().empty()) return "about " + time;
  return fmt::format("about {}, without {}, whose pace is not known yet", time,
                     names_or_count(job.untimed_tasks(), "task"));
}

/// Adds the column of owners after the names, unless no job has one.
std::string table_with_owners(std::vector<Row> rows, const auto& jobs) {
  if (std::ranges::all_of(jobs, &std::string::empty, &v1::JobSummary::owner)) return table(rows);
  for (int row = 0; row < std::ssize(rows); ++row) {
    const std::string cell = row == 0 ? "OWNER" : row <= jobs.size() ? owner_text(jobs[row - 1].owner()) : "";
    rows[row].insert(rows[row].begin() + 2, cell);
  }
  return table(rows);
}

std::string ending_text(const v1::Attempt& attempt) {
  if (!attempt.has_ended_at() || attempt.cause() == v1::RESTART_CAUSE_UNSPECIFIED) return short_name(attempt.state());
  constexpr size_t kMostOfMessage = 80;
  return short_name(attempt.cause()) +
         (attempt.message().empty() ? "" : ": " + excerpt(attempt.message(), kMostOfMessage));
}

std::string attempts_text(const v1::JobStatus& job) {
  if (job.attempts().empty()) return "";
  std::vector<Row> rows{{"TASK", "ATTEMPT", "RANKS", "WORKERS", "STARTED", "TIME", "WORKING", "REDONE", "END"}};
  for (const v1::Attempt& attempt : job.attempts()) {
    const Time start = to_time(attempt.started_at());
    const Time end = attempt.has_ended_at() ? to_time(attempt.ended_at()) : std::max(start, Clock::now());
    rows.push_back({attempt.task(), std::to_string(attempt.number()), std::to_string(attempt.ranks()),
                    names_or_count(attempt.workers(), "worker"), format_time(start),
                    format_duration(to_seconds(end - start)), hours(attempt.slot_seconds().working()),
                    hours(attempt.slot_seconds().redone()), ending_text(attempt)});
  }
  return '\n' + table(rows);
}

/// "0,1: name (id) task; 2: ..."
std::string holders_text(const v1::WorkerSummary& summary) {
  std::vector<std::pair<std::string, std::vector<int>>> gangs;
  for (const v1::SlotHolder& holder : summary.holders()) {
    const std::string gang = fmt::format("{} ({}) {}", holder.job_name(), holder.id().job_id(), holder.id().task());
    const auto found = std::ranges::find(gangs, gang, &decltype(gangs)::value_type::first);
    (found != gangs.end() ? *found : gangs.emplace_back(gang, std::vector<int>())).second.push_back(holder.slot());
  }
  std::string text;
  for (const auto& [gang, slots] : gangs) {
    text += fmt::format("{}{}: {}", text.empty() ? "" : "; ", fmt::join(slots, ","), gang);
  }
  return text;
}

}  // namespace

std::string task_detail(const v1::TaskStatus& task) {
  const bool was_moved =
      task.restart_cause() == v1::RESTART_CAUSE_PREEMPTED || task.restart_cause() == v1::RESTART_CAUSE_DRAINED;
  if (task.state() == v1::TASK_STATE_WAITING) {
    if (task.failures() > 0 && task.has_ready_at() && to_time(task.ready_at()) > Clock::now()) {
      return "pauses before its next attempt, which is due at " + format_time(to_time(task.ready_at()));
    }
    return task.waiting() +
           (was_moved && !task.waiting().empty() ? fmt::format(" (it was {})", short_name(task.restart_cause())) : "");
  }
  if (task.state() != v1::TASK_STATE_SUCCEEDED) return progress_text(task);
  std::string text = took_text(task);
  if (task.last_step().has_loss()) text += fmt::format(", last loss {:.4g}", task.last_step().loss());
  return text;
}

std::string failure_text(const v1::AttemptFailure& failure) {
  const v1::RankStatus& first = failure.first();
  std::string text = fmt::format("{} failed in attempt {}, first in rank {} on {}: {}\n", failure.task(),
                                 failure.attempt(), first.rank(), first.worker(), first.end().message());
  if (!first.end().last_lines().empty()) text += "Its last lines:\n";
  for (const std::string& line : first.end().last_lines()) text += fmt::format("  | {}\n", line);
  for (const v1::RankStatus& other : failure.others()) {
    text += fmt::format("Then rank {} on {}: {}\n", other.rank(), other.worker(), other.end().message());
  }
  return printable_lines(text);
}

std::string log_text(const v1::LogLine& line) {
  if (line.has_rank()) return printable(fmt::format("[{} {}] {}", line.task(), line.rank(), line.text()));
  return printable(fmt::format("[{}] {}", line.task(), line.text()));
}

std::string owner_text(const std::string& name) { return name.empty() ? "-" : name; }

std::string job_text(const v1::JobStatus& job) {
  std::vector<Row> facts{{"Job", job.id()},
                         {"Name", job.name()},
                         {"State", short_name(job.state())},
                         {"Output", job.output()},
                         {"Submitted", format_time(to_time(job.submitted_at()))}};
  if (!job.owner().empty()) facts.push_back({"Owner", job.owner()});
  if (job.priority() != 0) facts.push_back({"Priority", std::to_string(job.priority())});
  if (job.device() != v1::DEVICE_UNSPECIFIED) facts.push_back({"Device", short_name(job.device())});
  if (job.has_ended_at()) facts.push_back({"Ended", format_time(to_time(job.ended_at()))});
  if (job.has_seconds_left()) facts.push_back({"Time left", time_left_text(job)});
  if (const v1::SlotSeconds& cost = job.slot_seconds(); cost.working() + cost.redone() + cost.waiting() > 0) {
    facts.push_back({"Slot-hours", fmt::format("{} working, {} redone, {} waiting", hours(cost.working()),
                                               hours(cost.redone()), hours(cost.waiting()))});
  }

  std::vector<Row> tasks{{"TASK", "STATE", "RANKS", "ATTEMPT", "WORKERS", "DETAIL"}};
  std::string failures;
  for (const v1::TaskStatus& task : job.tasks()) {
    tasks.push_back({task.name(), short_name(task.state()), ranks_text(task),
                     task.attempt() > 0 ? std::to_string(task.attempt()) : "", workers_of(task), task_detail(task)});
    if (const v1::SlowRank& slow = task.slow_rank(); task.has_slow_rank()) {
      facts.push_back({"Slow rank", fmt::format("rank {} of {}, on {}, computes {:.1f} times as long as its peers",
                                                slow.rank(), task.name(), slow.worker(), slow.ratio())});
    }
    if (task.has_failure()) failures += '\n' + failure_text(task.failure());
  }
  return table(facts) + '\n' + table(tasks) + attempts_text(job) + failures;
}

std::string jobs_text(const v1::ListJobsResponse& jobs) {
  std::vector<Row> rows{{"ID", "NAME", "STATE", "PRIORITY", "SUBMITTED", "TASKS", "DETAIL"}};
  for (const v1::JobSummary& job : jobs.jobs()) {
    constexpr size_t kMostOfReason = 160;
    const std::string detail = job.has_reason() ? excerpt(job.reason(), kMostOfReason) : task_detail(job.current());
    rows.push_back({job.id(), job.name(), short_name(job.state()), std::to_string(job.priority()),
                    format_time(to_time(job.submitted_at())), fmt::format("{}/{}", job.tasks_done(), job.tasks()),
                    job.current().name() + (detail.empty() ? "" : ": " + detail)});
  }
  return table_with_owners(std::move(rows), jobs.jobs());
}

std::string usage_text(const v1::GetUsageResponse& usage) {
  std::vector<Row> rows{{"ID", "NAME", "STATE", "WORKING", "REDONE", "WAITING"}};
  const auto add = [&](Row row, const v1::SlotSeconds& cost) {
    row.insert(row.end(), {hours(cost.working()), hours(cost.redone()), hours(cost.waiting())});
    rows.push_back(std::move(row));
  };
  for (const v1::JobSummary& job : usage.jobs())
    add({job.id(), job.name(), short_name(job.state())}, job.slot_seconds());
  add({"Slot-hours", "of " + counted(usage.jobs_size() + usage.unlisted(), "job"), ""}, usage.total());
  std::string jobs = table_with_owners(std::move(rows), usage.jobs());
  if (std::ranges::all_of(usage.users(), &std::string::empty, &v1::OwnerUsage::name)) return jobs;
  rows = {{"USER", "JOBS", "WORKING", "REDONE", "WAITING"}};
  for (const v1::OwnerUsage& user : usage.users())
    add({owner_text(user.name()), std::to_string(user.jobs())}, user.slot_seconds());
  return jobs + '\n' + table(rows);
}

std::string workers_text(const v1::ListWorkersResponse& workers) {
  std::vector<Row> rows{{"NAME", "HOST", "SLOTS", "BUSY", "THREADS", "DEVICE", "VERSION", "HEARD", "STATE", "HELD BY"}};
  const auto add = [&](const v1::WorkerSummary& summary, const std::string& state) {
    const v1::Worker& worker = summary.worker();
    rows.push_back({worker.name(), worker.host(), std::to_string(worker.slots()), std::to_string(summary.busy_slots()),
                    std::to_string(worker.threads()), worker.gpus() > 0 ? worker.gpu_model() : "cpu", worker.version(),
                    format_duration(to_seconds(Clock::now() - to_time(summary.heard_at()))) + " ago", state,
                    holders_text(summary)});
  };
  for (const v1::WorkerSummary& summary : workers.workers()) add(summary, worker_state(summary));
  for (const v1::WorkerSummary& summary : workers.lost()) add(summary, "lost");
  return table(rows);
}

}  // namespace sla2::cli
