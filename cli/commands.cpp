#include "cli/commands.h"

#include <fmt/core.h>

#include <thread>

#include "cli/client.h"
#include "cli/follow.h"
#include "cli/json.h"
#include "cli/output_lock.h"
#include "cli/views.h"
#include "common/job_file.h"
#include "common/plan.h"
#include "common/preflight.h"
#include "coordinator/shared/file_lock.h"
#include "coordinator/shared/messages.h"
#include "coordinator/shared/program.h"
#include "coordinator/shared/wording.h"
#include "worker/agent/agent.h"

namespace sla2::cli {
namespace {

Client connect(const Arguments& arguments) { return Client(Address::parse(arguments.coordinator)); }

void tell(const std::string& message) { fmt::print(stderr, "sla2: {}\n", message); }

int print(const std::string& text) {
  fmt::print("{}{}", text, text.ends_with('\n') ? "" : "\n");
  return kExitDone;
}

}  // namespace

int check_job(const Arguments& arguments) {
  const v1::Job job = load_checked_job(arguments.job_file, arguments.overrides);
  const auto render = arguments.json ? check_json : check_text;
  return print(render(job, plan_tasks(job), memory_per_rank_gib(job)));
}

int submit_job(const Arguments& arguments) {
  const v1::Job job = load_checked_job(arguments.job_file, arguments.overrides);
  if (is_locked(run_lock(job))) refuse_locked_output(job);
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
  client.be_patient(tell);
  v1::JobStatus job = client.job(arguments.id);
  if (!has_ended(job.state()) && !arguments.force) tell("waiting for the ranks to save; --force kills them");
  while (!has_ended(job.state())) {
    std::this_thread::sleep_for(kPollInterval);
    job = client.job(arguments.id);
  }
  return print(arguments.json ? to_json(job) : fmt::format("{} {}", job.id(), short_name(job.state())));
}

int list_workers(const Arguments& arguments) {
  const v1::ListWorkersResponse workers = connect(arguments).workers();
  return print(arguments.json ? workers_json(workers) : workers_text(workers));
}

void become_engine(char** argv) {
  std::string engine = beside_this_program("sla2-engine");
  agent::check_engine(engine);
  argv[0] = engine.data();
  execv(engine.c_str(), argv);
  throw std::system_error(errno, std::generic_category(), "cannot run " + engine);
}

}  // namespace sla2::cli
