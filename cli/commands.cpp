#include "cli/commands.h"

#include <fmt/core.h>

#include <algorithm>
#include <thread>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "cli/client.h"
#include "cli/follow.h"
#include "cli/json.h"
#include "cli/views.h"
#include "job/plan/plan.h"
#include "job/preflight/check_inputs.h"
#include "job/preflight/load_job.h"
#include "rpc/program.h"
#include "rpc/status.h"
#include "worker/agent/agent.h"

namespace sla2::cli {
namespace {

Client connect(const Arguments& arguments) { return Client(resolve_remote(arguments.coordinator)); }

void tell(const std::string& message) { fmt::print(stderr, "sla2: {}\n", message); }

int print(const std::string& text) {
  fmt::print("{}{}", text, text.ends_with('\n') ? "" : "\n");
  return kExitDone;
}

int print_state(const v1::JobStatus& job, const Arguments& arguments) {
  return print(arguments.json ? to_json(job) : fmt::format("{} {}", job.id(), short_name(job.state())));
}

/// Prints the job's state once its ranks have gone. `notice` is told if that is not at once.
int await_stop(Client& client, const Arguments& arguments, const std::string& notice) {
  client.be_patient(tell);
  v1::JobStatus job = client.job(arguments.id);
  if (job.state() == v1::JOB_STATE_STOPPING && !notice.empty()) tell(notice);
  while (job.state() == v1::JOB_STATE_STOPPING) {
    std::this_thread::sleep_for(kPollInterval);
    job = client.job(arguments.id);
  }
  return print_state(job, arguments);
}

}  // namespace

int check_job(const Arguments& arguments) {
  const v1::Job job = load_checked_job(arguments.job_file, arguments.overrides);
  const auto render = arguments.json ? check_json : check_text;
  return print(render(job, plan_tasks(job), estimate(job)));
}

int submit_job(const Arguments& arguments) {
  const v1::Job job = load_checked_job(arguments.job_file, arguments.overrides);
  const std::string request_id = arguments.request_id.empty() ? random_id() : arguments.request_id;
  const std::string id = connect(arguments).submit(job, request_id);
  v1::SubmitJobResponse submitted;
  submitted.set_id(id);
  return print(arguments.json ? to_json(submitted) : id);
}

int list_jobs(const Arguments& arguments) {
  const v1::ListJobsResponse jobs = connect(arguments).jobs(arguments.ended);
  return print(arguments.json ? to_json(jobs) : jobs_text(jobs));
}

int show_job(const Arguments& arguments) {
  const v1::JobStatus job = connect(arguments).job(arguments.id);
  return print(arguments.json ? to_json(job) : job_text(job));
}

int print_log(const Arguments& arguments) {
  Client client = connect(arguments);
  v1::ReadLogRequest log;
  log.set_id(arguments.id);
  while (true) {
    const bool is_last = !arguments.follow || has_ended(client.job(arguments.id).state());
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
  return conclude(follow(client, arguments.id, {.verbose = arguments.verbose}), arguments.json);
}

int cancel_job(const Arguments& arguments) {
  Client client = connect(arguments);
  client.cancel(arguments.id, arguments.force);
  return await_stop(client, arguments, arguments.force ? "" : "waiting for the ranks to save; --force kills them");
}

int pause_job(const Arguments& arguments) {
  Client client = connect(arguments);
  client.pause(arguments.id);
  return await_stop(client, arguments, "waiting for the ranks to save");
}

int resume_job(const Arguments& arguments) {
  Client client = connect(arguments);
  client.resume(arguments.id);
  return print_state(client.job(arguments.id), arguments);
}

int list_workers(const Arguments& arguments) {
  const v1::ListWorkersResponse workers = connect(arguments).workers();
  return print(arguments.json ? workers_json(workers) : workers_text(workers));
}

int drain_worker(const Arguments& arguments) {
  Client client = connect(arguments);
  client.drain(arguments.worker, false);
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

int undrain_worker(const Arguments& arguments) {
  connect(arguments).drain(arguments.worker, true);
  return print(arguments.worker + " in service");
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
