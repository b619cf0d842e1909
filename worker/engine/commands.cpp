#include "worker/engine/commands.h"

#include <ATen/Parallel.h>
#include <fcntl.h>
#include <google/protobuf/util/json_util.h>
#include <spdlog/spdlog.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <random>

#include "common/error.h"
#include "common/files.h"
#include "common/job_file.h"
#include "kernels/attention.h"
#include "worker/stages/stages.h"

namespace sla2::engine {
namespace {

constexpr int kEventDescriptor = 3;

std::atomic<bool> stop_requested = false;

bool wants_stop() { return stop_requested; }

void stop_on(int signal) {
  struct sigaction action{};
  action.sa_handler = [](int) { stop_requested = true; };
  action.sa_flags = SA_RESTART;
  sigaction(signal, &action, nullptr);
}

void send_event(const v1::Event& event) {
  std::string line;
  if (!google::protobuf::util::MessageToJsonString(event, &line).ok())
    throw std::logic_error("an event has no JSON form");
  dprintf(kEventDescriptor, "%s\n", line.c_str());
}

void check_kernel_setting() {
  try {
    kernels::kernel_name();
  } catch (const std::invalid_argument& error) {
    throw InputError(error.what());
  }
}

// Runs the work, and turns the way it ends into an event and an exit status.
int supervise(const stages::Supervisor& supervisor, const std::function<void()>& work) {
  const auto fail = [&](const char* message, v1::Failure::Cause cause) {
    spdlog::error("{}", message);
    v1::Event event;
    event.mutable_failure()->set_message(message);
    event.mutable_failure()->set_cause(cause);
    supervisor.report(event);
    return cause == v1::Failure::CAUSE_BAD_INPUT ? kExitBadInput : kExitFailed;
  };
  try {
    check_kernel_setting();
    work();
    return kExitDone;
  } catch (const stages::Stopped&) {
    spdlog::info("stopped; run the job again to resume it");
    return kExitStopped;
  } catch (const InputError& error) {
    return fail(error.what(), v1::Failure::CAUSE_BAD_INPUT);
  } catch (const PermanentError& error) {
    return fail(error.what(), v1::Failure::CAUSE_PERMANENT);
  } catch (const c10::Error& error) {
    return fail(error.what_without_backtrace(), v1::Failure::CAUSE_UNSPECIFIED);
  } catch (const std::exception& error) {
    return fail(error.what(), v1::Failure::CAUSE_UNSPECIFIED);
  }
}

void run(const v1::Assignment& assignment, const stages::Supervisor& supervisor) {
  const int threads = assignment.job().has_threads() ? assignment.job().threads() : assignment.threads();
  if (threads > 0) at::set_num_threads(threads);
  spdlog::info("{}: rank {} of {}, threads: {}", assignment.task().name(), assignment.rank(), assignment.task().ranks(),
               at::get_num_threads());
  stages::run_task(assignment, supervisor);
}

}  // namespace

int run_rank(const std::filesystem::path& assignment_file) {
  // Otherwise the next file to be opened would get that number, and the events with it.
  if (fcntl(kEventDescriptor, F_GETFD) < 0)
    throw InputError("a rank is started by sla2-worker; use `sla2 run` instead");
  // Ctrl-C is for the process that supervises the job, which then stops the ranks in order.
  std::signal(SIGINT, SIG_IGN);
  const stages::Supervisor supervisor{
      .report = send_event, .wants_stop = wants_stop, .on_start = [] { stop_on(SIGTERM); }};
  return supervise(supervisor, [&] {
    v1::Assignment assignment;
    if (!assignment.ParseFromString(read_file(assignment_file)))
      throw InputError(assignment_file.string() + " holds no assignment");
    validate_job(assignment.job());
    run(assignment, supervisor);
  });
}

int run_job(const std::filesystem::path& job_file, const std::vector<std::string>& overrides) {
  for (const char* variable : {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"}) {
    const char* size = std::getenv(variable);
    if (size != nullptr && std::string_view(size) != "1")
      throw InputError("this build has no MPI; use `sla2 run` for several ranks");
  }
  const auto catch_signals = [] {
    stop_on(SIGTERM);
    stop_on(SIGINT);
  };
  const stages::Supervisor supervisor{
      .report = [](const v1::Event&) {}, .wants_stop = wants_stop, .on_start = catch_signals};
  return supervise(supervisor, [&] {
    v1::Assignment assignment;
    const v1::Job& job = *assignment.mutable_job() = load_checked_job(job_file, overrides);
    if (job.ranks() > 1)
      spdlog::warn("the job asks for {} ranks, but without a coordinator it runs on one", job.ranks());
    std::random_device random;
    assignment.set_job_id(fmt::format("{:08x}{:08x}", random(), random()));
    assignment.set_attempt(1);
    for (const v1::Task& task : plan_tasks(job)) {
      *assignment.mutable_task() = task;
      assignment.mutable_task()->set_ranks(1);
      run(assignment, supervisor);
    }
  });
}

}  // namespace sla2::engine
