#include "cli/commands.h"

#include <fmt/core.h>

#include <algorithm>
#include <fstream>
#include <thread>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "base/wording.h"
#include "cli/client.h"
#include "cli/console.h"
#include "cli/folder_views.h"
#include "cli/follow.h"
#include "cli/json.h"
#include "cli/views.h"
#include "job/output/output_lock.h"
#include "job/output/stored_run.h"
#include "job/plan/twin_levels.h"
#include "job/preflight/load_job.h"
#include "rpc/program.h"
#include "rpc/status.h"
#include "worker/agent/agent.h"

namespace sla2::cli {
namespace {

Client connect(const Arguments& arguments) { return Client(resolve_remote(arguments.coordinator)); }

int print_state(const v1::JobStatus& job, const Arguments& arguments) {
  return print(arguments.json ? to_json(job) : fmt::format("{} {}", job.id(), short_name(job.state())));
}

/// A backup may replace only an earlier one. A live database has a write-ahead log, as its header says.
void check_backup_path(const std::filesystem::path& path) {
  const std::string name = printable(path.string());
  if (path.empty() || is_directory(path)) throw InputError(fmt::format("'{}' is no place for a file", name));
  if (!is_directory(absolute(path).parent_path())) throw InputError(fmt::format("the folder of '{}' is missing", name));
  if (!exists(path) || (is_regular_file(path) && file_size(path) == 0)) return;
  constexpr std::string_view kMagic = "SQLite format 3";
  constexpr size_t kJournalMode = 18;
  std::string header(kJournalMode + 1, 0);
  if (is_regular_file(path)) std::ifstream(path, std::ios::binary).read(header.data(), std::ssize(header));
  if (header.starts_with(kMagic) && header[kJournalMode] == 1) return;
  throw InputError(fmt::format("'{}' exists, and is no earlier backup; give another name", name));
}

}  // namespace

v1::JobStatus await_stop(Client& client, const std::string& id, const std::string& notice) {
  client.be_patient(tell);
  v1::JobStatus job = client.job(id);
  if (job.state() == v1::JOB_STATE_STOPPING && !notice.empty()) tell(notice);
  while (job.state() == v1::JOB_STATE_STOPPING) {
    std::this_thread::sleep_for(kPollInterval);
    job = client.job(id);
  }
  return job;
}

int check_job(const Arguments& arguments) {
  v1::Rerun anything = arguments.rerun;
  anything.set_discard(true);
  const v1::Job job = load_checked_job(arguments.job_file, arguments.overrides, anything);
  warn(twin_levels(job));
  const Forecast forecast{job, plan_tasks(job), review_all(job, anything), estimate(job), estimate_disk(job)};
  return print(arguments.json ? check_json(forecast) : check_text(forecast));
}

int clean_output(const Arguments& arguments) {
  const OutputLock lock(StoredRun(arguments.folder).whole_job().output(), random_id());
  const Cleaning cleaning = plan_cleaning(arguments.folder, arguments.all);
  if (cleaning.needless.empty() && !cleaning.unfinished.empty())
    throw InputError(cleaning.unfinished.front().string() + " has no whole result yet, so it needs all that it has");
  for (const std::filesystem::path& folder : cleaning.unfinished)
    tell(printable(folder.string()) + " has no whole result yet, and is left as it is");
  for (const Cleaning::Entry& entry : cleaning.needless) {
    if (!arguments.dry_run) std::filesystem::remove_all(entry.path);
  }
  return print(arguments.json ? cleaning_json(cleaning) : cleaning_text(cleaning, arguments.dry_run));
}

int list_jobs(const Arguments& arguments) {
  const v1::ListJobsResponse jobs = connect(arguments).jobs(arguments.ended);
  return print(arguments.json ? to_json(jobs) : jobs_text(jobs));
}

int show_job(const Arguments& arguments) {
  Client client = connect(arguments);
  const v1::JobStatus job = client.job(client.resolve(arguments.id), /*with_attempts=*/true);
  return print(arguments.json ? to_json(job) : job_text(job));
}

int print_log(const Arguments& arguments) {
  Client client = connect(arguments);
  v1::ReadLogRequest log;
  log.set_id(client.resolve(arguments.id));
  if (arguments.task) log.set_task(*arguments.task);
  if (arguments.rank) log.set_rank(*arguments.rank);
  if (arguments.tail) log.set_tail(*arguments.tail);
  while (true) {
    const bool is_last = !arguments.follow || has_ended(client.job(log.id()).state());
    client.read_log(log, [](const v1::ReadLogResponse& page) {
      if (page.dropped() > 0)
        tell(fmt::format("the coordinator no longer keeps {}", counted(page.dropped(), "older line")));
      for (const v1::LogLine& line : page.lines()) print(log_text(line));
      std::fflush(stdout);
    });
    if (is_last) return kExitDone;
    client.be_patient(tell);
    std::this_thread::sleep_for(kPollInterval);
  }
}

int wait_for_job(const Arguments& arguments) {
  Client client = connect(arguments);
  return conclude(follow(client, client.resolve(arguments.id), {.verbose = arguments.verbose}), arguments.json);
}

int cancel_job(const Arguments& arguments) {
  Client client = connect(arguments);
  const std::string id = client.resolve(arguments.id);
  client.cancel(id, arguments.force);
  return print_state(await_stop(client, id, arguments.force ? "" : "waiting for the ranks to save; --force kills them"),
                     arguments);
}

int pause_job(const Arguments& arguments) {
  Client client = connect(arguments);
  const std::string id = client.resolve(arguments.id);
  client.pause(id);
  return print_state(await_stop(client, id, "waiting for the ranks to save"), arguments);
}

int resume_job(const Arguments& arguments) {
  Client client = connect(arguments);
  const std::string id = client.resolve(arguments.id);
  client.resume(id);
  return print_state(client.job(id), arguments);
}

int set_priority(const Arguments& arguments) {
  Client client = connect(arguments);
  const std::string id = client.resolve(arguments.id);
  client.set_priority(id, arguments.priority);
  return print(arguments.json ? to_json(client.job(id)) : fmt::format("{} priority {}", id, arguments.priority));
}

int print_usage(const Arguments& arguments) {
  v1::GetUsageRequest request;
  *request.mutable_since() = to_timestamp(Clock::now() - std::chrono::days(arguments.days));
  const v1::GetUsageResponse usage = connect(arguments).usage(request);
  return print(arguments.json ? to_json(usage) : usage_text(usage));
}

int back_up(const Arguments& arguments) {
  const std::filesystem::path path = arguments.backup;
  check_backup_path(path);
  DurableFile file(absolute(path));
  connect(arguments).back_up([&](std::string_view piece) { file.append(piece); });
  file.commit();
  return print(printable(arguments.backup));
}

int list_workers(const Arguments& arguments) {
  const v1::ListWorkersResponse workers = connect(arguments).workers();
  return print(arguments.json ? workers_json(workers) : workers_text(workers));
}

int drain_worker(const Arguments& arguments) {
  Client client = connect(arguments);
  warn(client.drain(arguments.worker, false).warnings());
  client.be_patient(tell);
  const auto is_emptying = [&](const v1::WorkerSummary& summary) {
    return summary.worker().name() == arguments.worker && summary.drained() && summary.busy_slots() > 0;
  };
  for (bool told = false; std::ranges::any_of(client.workers().workers(), is_emptying);) {
    if (!std::exchange(told, true)) tell("waiting for the ranks to save");
    std::this_thread::sleep_for(kPollInterval);
  }
  return print(arguments.worker + " drained");
}

int cordon_worker(const Arguments& arguments) {
  warn(connect(arguments).cordon(arguments.worker).warnings());
  return print(arguments.worker + " cordoned");
}

int undrain_worker(const Arguments& arguments) {
  Client client = connect(arguments);
  client.drain(arguments.worker, true);
  const auto is_it = [&](const v1::WorkerSummary& summary) { return summary.worker().name() == arguments.worker; };
  const bool is_there = std::ranges::any_of(client.workers().workers(), is_it);
  return print(arguments.worker + (is_there ? " in service" : " forgotten; it is in service once it joins"));
}

int create_credentials(const Arguments& arguments) {
  if (arguments.folder.empty()) throw InputError("the folder's name is empty");
  const std::filesystem::path folder = arguments.folder;
  write_credentials(make_credentials(arguments.hosts), folder);
  const auto line = [&](const char* program, const char* role) {
    return printable(fmt::format("{} --credentials {}", program, (folder / role).string())) + '\n';
  };
  return print(line("sla2-coordinator", "coordinator") + line("sla2-worker", "worker") + line("sla2 COMMAND", "user"));
}

void become_engine(char** argv) {
  std::string engine = beside_this_program("sla2-engine");
  agent::check_engine(engine);
  argv[0] = engine.data();
  execv(engine.c_str(), argv);
  throw std::system_error(errno, std::generic_category(), "cannot run " + engine);
}

}  // namespace sla2::cli
