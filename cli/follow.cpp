#include "cli/follow.h"

#include <fmt/format.h>

#include <filesystem>
#include <set>
#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "cli/json.h"
#include "cli/progress.h"
#include "cli/views.h"
#include "rpc/status.h"

namespace sla2::cli {
namespace {

/// A warning without the time and rank before it, by which those that every rank and task repeats are recognised.
std::string gist(const v1::LogLine& warning) {
  const size_t mark = warning.text().find("[warning]");
  return (warning.has_rank() ? "" : warning.task()) + warning.text().substr(mark == std::string::npos ? 0 : mark);
}

}  // namespace

v1::JobStatus follow(Client& client, const std::string& id, const FollowOptions& options) {
  v1::JobStatus job = client.job(id);
  const auto display = std::make_shared<ProgressDisplay>();
  client.be_patient([display](const std::string& message) { display->print(message); });

  v1::ReadLogRequest log;
  log.set_id(id);
  log.set_warnings_only(!options.verbose && !options.on_line);
  std::set<std::string> warned;
  while (true) {
    // The status was read first, so the log of a job that has ended is whole.
    client.read_log(log, [&](const v1::ReadLogResponse& page) {
      for (const v1::LogLine& line : page.lines()) {
        if (options.on_line) options.on_line(line);
        if (options.verbose || (line.warning() && warned.insert(gist(line)).second)) display->print(log_text(line));
      }
    });
    if (const std::string notice = options.on_poll ? options.on_poll() : ""; !notice.empty()) display->print(notice);
    display->update(job);
    if (has_ended(job.state())) return job;
    std::this_thread::sleep_for(kPollInterval);
    job = client.job(id);
  }
}

int conclude(const v1::JobStatus& job, bool json) {
  if (json) fmt::print("{}\n", to_json(job));
  if (job.state() == v1::JOB_STATE_SUCCEEDED) {
    const std::filesystem::path report = std::filesystem::path(job.output()) / "report.html";
    std::error_code out_of_reach;
    if (!json) fmt::print("Output: {}\n", printable(job.output()));
    if (!json && exists(report, out_of_reach)) fmt::print("Report: {}\n", printable(report.string()));
    return kExitDone;
  }
  if (!job.has_failure()) {
    fmt::print(stderr, "sla2: job {} was cancelled\n", job.id());
    return kExitFailed;
  }
  std::vector<std::string> succeeded;
  for (const v1::TaskStatus& task : job.tasks()) {
    if (task.state() == v1::TASK_STATE_FAILED) fmt::print(stderr, "sla2: {}", failure_text(task.failure()));
    if (task.state() == v1::TASK_STATE_SUCCEEDED && task.plan().stage() == v1::STAGE_EXPORT) {
      succeeded.push_back(task.name());
    }
  }
  if (!succeeded.empty()) {
    fmt::print(stderr, "sla2: {} succeeded all the same; see {}\n", fmt::join(succeeded, ", "),
               printable(job.output()));
  }
  return job.failure().first().end().outcome() == v1::OUTCOME_BAD_INPUT ? kExitBadInput : kExitFailed;
}

}  // namespace sla2::cli
