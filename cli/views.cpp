#include "cli/views.h"

#include <fmt/format.h>

#include <set>

#include "base/text.h"
#include "base/wording.h"
#include "cli/terminal.h"
#include "rpc/status.h"

namespace sla2::cli {
namespace {

std::string workers_of(const v1::TaskStatus& task) {
  constexpr size_t kMostNamed = 3;
  std::set<std::string> names;
  for (const v1::RankStatus& rank : task.ranks()) names.insert(rank.worker());
  return names.size() > kMostNamed ? counted(std::ssize(names), "worker") : fmt::format("{}", fmt::join(names, ", "));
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

}  // namespace

std::string task_detail(const v1::TaskStatus& task) {
  const bool was_moved =
      task.restart_cause() == v1::RESTART_CAUSE_PREEMPTED || task.restart_cause() == v1::RESTART_CAUSE_DRAINED;
  if (task.state() == v1::TASK_STATE_WAITING) {
    return task.waiting() +
           (was_moved && !task.waiting().empty() ? fmt::format(" (it was {})", short_name(task.restart_cause())) : "");
  }
  if (task.state() != v1::TASK_STATE_SUCCEEDED) return progress_text(task);
  std::string text = "took " + format_duration(to_seconds(to_time(task.ended_at()) - to_time(task.started_at())));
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

std::string job_text(const v1::JobStatus& job) {
  std::vector<Row> facts{{"Job", job.id()},
                         {"Name", job.name()},
                         {"State", short_name(job.state())},
                         {"Output", job.output()},
                         {"Submitted", format_time(to_time(job.submitted_at()))}};
  if (job.priority() != 0) facts.push_back({"Priority", std::to_string(job.priority())});
  if (job.device() != v1::DEVICE_UNSPECIFIED) facts.push_back({"Device", short_name(job.device())});
  if (job.has_ended_at()) facts.push_back({"Ended", format_time(to_time(job.ended_at()))});

  std::vector<Row> tasks{{"TASK", "STATE", "RANKS", "ATTEMPT", "WORKERS", "DETAIL"}};
  std::string failures;
  for (const v1::TaskStatus& task : job.tasks()) {
    tasks.push_back({task.name(), short_name(task.state()), ranks_text(task),
                     task.attempt() > 0 ? std::to_string(task.attempt()) : "", workers_of(task), task_detail(task)});
    if (task.has_failure()) failures += '\n' + failure_text(task.failure());
  }
  return table(facts) + '\n' + table(tasks) + failures;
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
  return table(rows);
}

std::string workers_text(const v1::ListWorkersResponse& workers) {
  std::vector<Row> rows{{"NAME", "HOST", "SLOTS", "BUSY", "THREADS", "DEVICE", "VERSION", "HEARD", "STATE"}};
  for (const v1::WorkerSummary& summary : workers.workers()) {
    const v1::Worker& worker = summary.worker();
    rows.push_back({worker.name(), worker.host(), std::to_string(worker.slots()), std::to_string(summary.busy_slots()),
                    std::to_string(worker.threads()), worker.gpus() > 0 ? worker.gpu_model() : "cpu", worker.version(),
                    format_duration(to_seconds(Clock::now() - to_time(summary.heard_at()))) + " ago",
                    worker_state(summary)});
  }
  return table(rows);
}

}  // namespace sla2::cli
