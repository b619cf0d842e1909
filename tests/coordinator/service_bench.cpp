// Times submits and scheduling passes of a coordinator that serves simulated workers, over TLS on loopback.
// Usage: service_bench STATE_FOLDER [WORKERS JOBS]

#include <fmt/core.h>
#include <grpcpp/grpcpp.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <atomic>
#include <random>
#include <thread>

#include "base/error.h"
#include "coordinator/server.h"
#include "rpc/channel.h"
#include "rpc/program.h"
#include "sla2/v1/service.grpc.pb.h"
#include "tests/coordinator/bench_support.h"

namespace sla2::coordinator {
namespace {

constexpr int kWorkerThreads = 8;
constexpr int kSubmitsPerSecond = 100;
/// Every rank of a task finishes once it has run for this long. Real tasks take hours.
constexpr auto kTaskTime = 60s;
constexpr auto kAfterLastSubmit = 20s;

std::optional<v1::RankEnd> finishes_in_time(const v1::RankId&, Duration age) {
  v1::RankEnd end;
  end.set_outcome(v1::OUTCOME_DONE);
  return age > kTaskTime ? std::optional(end) : std::nullopt;
}

void summarize(v1::JobService::Stub& service) {
  v1::ListWorkersResponse workers;
  require(service.ListWorkers(call_within(30s).get(), {}, &workers));
  int busy = 0;
  for (const v1::WorkerSummary& summary : workers.workers()) busy += summary.busy_slots();
  v1::ListJobsResponse jobs;
  require(service.ListJobs(call_within(30s).get(), {}, &jobs));
  fmt::print("At the end: {} workers with {} of {} slots busy; {} jobs, of which {} queued\n", workers.workers_size(),
             busy, workers.workers_size() * kSlots, jobs.jobs_size(),
             std::ranges::count(jobs.jobs(), v1::JOB_STATE_QUEUED, &v1::JobSummary::state));
}

int measure(const std::filesystem::path& state, int worker_count, int job_count) {
  if (std::filesystem::exists(state)) throw InputError("the state folder must be new");
  spdlog::set_level(spdlog::level::warn);
  Timings submits;
  Timings passes;
  Timings heartbeats;
  const Credentials credentials = make_credentials({});
  const Server server({.listen = {"127.0.0.1", 0},
                       .credentials = credentials.coordinator,
                       .state = state,
                       .metrics = Address{"127.0.0.1", 0},
                       .on_pass = [&](Duration pass) { passes.add(pass); }});

  announce("metrics on " + server.metrics_address()->text());

  std::atomic<int> joined = 0;
  const auto serve = [&](const std::stop_token& stop, int first) {
    std::vector<SimulatedWorker> workers;
    for (int number = first; !stop.stop_requested(); number += kWorkerThreads) {
      if (number < worker_count)
        workers.emplace_back(Remote{server.address(), credentials.worker}, number, finishes_in_time);
      for (SimulatedWorker& simulated : workers) simulated.beat_if_due(heartbeats);
      joined += number < worker_count ? 1 : 0;
      std::this_thread::sleep_for(20ms);
    }
  };
  std::vector<std::jthread> threads;
  threads.reserve(kWorkerThreads);
  for (int first = 0; first < kWorkerThreads; ++first) threads.emplace_back(serve, first);
  while (joined < worker_count) std::this_thread::sleep_for(100ms);

  const auto service = v1::JobService::NewStub(open_channel({server.address(), credentials.user}));
  std::seed_seq seed{worker_count, job_count};
  std::mt19937 random(seed);
  const Time began = Clock::now();
  for (int number = 0; number < job_count; ++number) {
    const int ranks = static_cast<int>(1U << (random() % 6));
    const v1::SubmitJobRequest request = job_request(number, ranks, random() % 20 == 0 ? 1 : 0);
    std::this_thread::sleep_until(began + Duration(1s) * number / kSubmitsPerSecond);
    v1::SubmitJobResponse response;
    const Time asked = Clock::now();
    require(service->SubmitJob(call_within(30s).get(), request, &response));
    submits.add(Clock::now() - asked);
  }
  fmt::print("{} jobs were submitted in {:.0f} s\n", job_count, to_seconds(Clock::now() - began));
  std::this_thread::sleep_for(kAfterLastSubmit);

  Timings::print_heading();
  submits.print("submit");
  passes.print("scheduling pass");
  heartbeats.print("heartbeat");
  summarize(*service);
  return kExitDone;
}

}  // namespace
}  // namespace sla2::coordinator

int main(int argc, char** argv) {
  return sla2::run_program("service_bench", [&] {
    if (argc != 2 && argc != 4) throw sla2::InputError("usage: service_bench STATE_FOLDER [WORKERS JOBS]");
    return sla2::coordinator::measure(argv[1], argc == 4 ? std::stoi(argv[2]) : 1000,
                                      argc == 4 ? std::stoi(argv[3]) : 10'000);
  });
}
