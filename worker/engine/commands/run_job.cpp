#include <sched.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <csignal>
#include <optional>
#include <random>
#include <set>
#include <thread>

#include "base/error.h"
#include "base/wording.h"
#include "job/output/kept_work.h"
#include "job/output/output_lock.h"
#include "job/plan/fitting.h"
#include "job/preflight/load_job.h"
#include "job/spec/job_ranks.h"
#include "worker/engine/commands/hang_watch.h"
#include "worker/engine/commands/run.h"
#include "worker/engine/commands/supervision.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/parallel/mpi.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

// The launcher may or may not have bound each process to its own cores.
int share_of_cores(int processes) {
  cpu_set_t allowed;
  sched_getaffinity(0, sizeof allowed, &allowed);
  return std::clamp(static_cast<int>(std::thread::hardware_concurrency()) / processes, 1, CPU_COUNT(&allowed));
}

at::Device choose_device(v1::Job::Device wanted, int local_rank, int local_size) {
  const int gpus = wanted == v1::Job::DEVICE_CPU ? 0 : device::open_gpus();
  if (gpus == 0 && wanted == v1::Job::DEVICE_CUDA)
    throw InputError("device is cuda, but no GPU was found on this machine");
  if (gpus == 0) return at::kCPU;
  // A launcher that gives each process a GPU of its own shows it that one alone.
  if (gpus == 1) return device::use_gpu(0);
  if (local_size <= gpus) return device::use_gpu(local_rank);
  throw InputError(
      fmt::format("{} processes were started on a machine with {} GPUs; start one for each", local_size, gpus));
}

// Each process has chosen by what it sees.
void check_devices(parallel::Communicator& world, at::Device device) {
  const std::vector<std::string> gpus = world.exchange(device::identity(device));
  if (const auto without = std::ranges::find(gpus, ""); without != gpus.end()) {
    if (std::ranges::all_of(gpus, &std::string::empty)) return;
    throw InputError(fmt::format("process {} finds no GPU, and others do; mend its machine, or set device: cpu",
                                 without - gpus.begin()));
  }
  if (const size_t distinct = std::set(gpus.begin(), gpus.end()).size(); distinct < gpus.size()) {
    throw InputError(fmt::format("{} processes were started on {}; start one for each", gpus.size(),
                                 counted(static_cast<int64_t>(distinct), "GPU")));
  }
}

void check_groups(const v1::Job& job, const parallel::Communicator& world) {
  const auto check = [&](const char* key, int size) {
    if (world.size() == 1 || world.size() % size == 0) return;
    throw InputError(fmt::format("parallel.{} is {}, which does not divide the {} processes", key, size, world.size()));
  };
  check("sequence", job.parallel().sequence());
  check("shard_ranks", std::clamp(job.parallel().shard_ranks(), 1, world.size()));
}

void check_ranks(const v1::Job& job, const parallel::Communicator& world) {
  check_groups(job, world);
  if (world.rank() == 0 && job.ranks() != 1 && job.ranks() != world.size()) {
    spdlog::warn("the job asks for {} ranks, but runs on the {} that it was started on", job.ranks(), world.size());
  }
}

// Gives the task's failure, if that leaves its ranks able to go on to other tasks.
v1::Failure try_task(v1::Assignment assignment, const v1::Task& task, parallel::Communicator& ranks, at::Device device,
                     const Supervisor& supervisor) {
  *assignment.mutable_task() = task;
  assignment.set_rank(ranks.rank());
  begin_task(assignment, device);
  try {
    run_task(kStages, assignment, supervisor, device, &ranks);
    return {};
  } catch (const Stopped&) {
    throw;
  } catch (const std::exception& error) {
    if (ranks.size() > 1 && dynamic_cast<const OnAllRanks*>(&error) == nullptr) throw;
    const v1::Failure failure = current_failure();
    if (ranks.rank() == 0) spdlog::error("{}", failure.message());
    return failure;
  }
}

void run_tasks(const v1::Assignment& assignment, parallel::Communicator& world, at::Device device,
               const Supervisor& supervisor) {
  // The tasks that failed, and those that need them.
  std::vector<std::string> lost;
  v1::Failure summary;
  for (std::vector<v1::Task> round : plan_rounds(assignment.job(), world.size())) {
    // The first process to exit would have the launcher kill those that are still saving.
    if (world.any(wants_stop())) throw Stopped();
    std::erase_if(round, [&](const v1::Task& task) {
      if (std::ranges::none_of(lost, [&](const std::string& name) { return needs(task, name); })) return false;
      lost.push_back(task.name());
      return true;
    });
    if (round.empty()) continue;
    const int width = round[0].ranks();
    parallel::Communicator& gang = world.split(width);
    const size_t own = world.rank() / width;
    v1::Failure failure;
    bool stopped = false;
    try {
      if (own < round.size()) failure = try_task(assignment, round[own], gang, device, supervisor);
    } catch (const Stopped&) {
      stopped = true;
    }
    if (world.any(stopped)) throw Stopped();
    const std::vector<std::string> outcomes = world.exchange(failure.SerializeAsString());
    for (size_t index = 0; index < round.size(); ++index) {
      const std::string& outcome = outcomes[index * width];
      if (outcome.empty() || !failure.ParseFromString(outcome)) continue;
      if (lost.empty()) summary.set_cause(failure.cause());
      summary.set_message(summary.message() + (lost.empty() ? "these tasks failed: " : ", ") + round[index].name());
      lost.push_back(round[index].name());
    }
  }
  if (!lost.empty()) throw_on_all_ranks(summary);
}

// Only rank 0 has `earlier`.
void check_progress(const v1::Job& job, const std::optional<KeptWork>& earlier, parallel::Communicator& world) {
  on_every_rank(world, [&] {
    if (!earlier || KeptWork(job).has_more_than(*earlier)) return;
    throw PermanentError("stopped before any new work could be kept; nothing is lost, but the job needs a longer run");
  });
}

}  // namespace

int run_job(const std::filesystem::path& job_file, const std::vector<std::string>& overrides, const v1::Rerun& rerun,
            bool requires_progress) {
  const Supervisor supervisor{.wants_stop = wants_stop, .on_start = [] {
                                stop_on(SIGTERM);
                                stop_on(SIGINT);
                                // mpirun passes this one on, and unlike SIGTERM follows it with no SIGKILL.
                                stop_on(SIGUSR1);
                              }};
  // Static, since after a failure their threads may be inside a collective that never ends.
  static std::optional<parallel::MpiSession> mpi;
  static std::unique_ptr<parallel::Communicator> world;
  const int status = supervise(supervisor, [&] {
    if (parallel::started_by_mpi()) mpi.emplace();
    v1::Assignment assignment;
    v1::Job& job = *assignment.mutable_job();
    // Rank 0 goes first, so that a fault in the job is told once.
    if (!mpi || mpi->rank() == 0) job = load_checked_job(job_file, overrides, rerun, mpi ? mpi->size() : 1);
    if (mpi) mpi->barrier();
    if (mpi && mpi->rank() > 0) job = load_job(job_file, overrides, rerun);
    if (mpi && mpi->rank() > 0) fit_to_memory(job, mpi->size());
    const at::Device device = choose_device(job.device(), mpi ? mpi->local_rank() : 0, mpi ? mpi->local_size() : 1);
    world = mpi ? mpi->connect(device, gpu_timeout(job)) : parallel::single_rank();
    check_devices(*world, device);
    check_ranks(job, *world);
    for (const v1::Job& variant : job.variants()) check_groups(variant, *world);
    assignment.set_job_id(fmt::format("{:x}", world->agree([] {
      std::random_device random;
      return std::uniform_int_distribution<int64_t>()(random);
    })));
    assignment.set_attempt(1);
    *assignment.mutable_rerun() = rerun;
    if (mpi) assignment.set_threads(share_of_cores(mpi->local_size()));
    const OutputLock lock(job.output(), assignment.job_id());
    if (!lock.complaint().empty()) spdlog::warn("{}", lock.complaint());
    std::optional<KeptWork> earlier;
    if (requires_progress && world->rank() == 0) earlier.emplace(job);
    // With no worker to end it, a hung GPU would hold the whole allocation.
    const std::jthread watch = !device.is_cuda() ? std::jthread() : watch_for_hang(gpu_timeout(job), [&] {
      throw std::runtime_error(fmt::format(
          "rank {} has stood still for {} s, which is parallel.timeout_seconds: {}", world->rank(),
          gpu_timeout(job).count(), device::is_waiting_for_peers() ? "its GPU waits for another" : "its GPU may hang"));
    });
    try {
      run_tasks(assignment, *world, device, supervisor);
    } catch (const Stopped&) {
      check_progress(job, earlier, *world);
      throw;
    }
  });
  if (mpi && (status == kExitDone || status == kExitStopped)) mpi->finish();
  return status;
}

}  // namespace sla2::engine
