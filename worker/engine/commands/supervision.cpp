#include "worker/engine/commands/supervision.h"

#include <ATen/Parallel.h>
#include <spdlog/spdlog.h>

#include <atomic>
#include <csignal>
#include <cstdlib>

#include "base/error.h"
#include "job/spec/job_ranks.h"
#include "kernels/attention.h"
#include "kernels/selection.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

std::atomic<bool> stop_requested = false;

// Tells of the exception that is being handled, and gives the exit status.
int report_failure(const Supervisor& supervisor) {
  v1::Event event;
  const v1::Failure& failure = *event.mutable_failure() = current_failure();
  spdlog::error("{}", failure.message());
  supervisor.report(event);
  return failure.cause() == v1::Failure::CAUSE_BAD_INPUT ? kExitBadInput : kExitFailed;
}

// NCCL's errors and timeouts are thrown on a thread of LibTorch's, where nothing catches them.
void report_uncaught_to(const Supervisor& supervisor) {
  static const Supervisor* listener = nullptr;
  listener = &supervisor;
  std::set_terminate([] {
    if (!std::current_exception()) std::abort();
    std::_Exit(report_failure(*listener));
  });
}

}  // namespace

void stop_on(int signal) {
  struct sigaction action{};
  action.sa_handler = [](int) { stop_requested = true; };
  action.sa_flags = SA_RESTART;
  sigaction(signal, &action, nullptr);
}

bool wants_stop() { return stop_requested; }

int supervise(const Supervisor& supervisor, const std::function<void()>& work) {
  report_uncaught_to(supervisor);
  try {
    work();
    return kExitDone;
  } catch (const Stopped&) {
    spdlog::info("stopped; run the job again to resume it");
    return kExitStopped;
  } catch (const std::exception&) {
    return report_failure(supervisor);
  }
}

void begin_task(const v1::Assignment& assignment, at::Device device) {
  const v1::Job& job = variant_of(assignment.job(), assignment.task().variant());
  const int threads = job.has_threads() ? job.threads() : assignment.threads();
  if (threads > 0) at::set_num_threads(threads);
  spdlog::info("{}: rank {} of {} on {}, threads: {}", assignment.task().name(), assignment.rank(),
               assignment.task().ranks(), device.str(), at::get_num_threads());
  device::empty_caches(device);
  // Only the backward pass has sums whose order would vary.
  device::set_deterministic(device, is_deterministic(job) && assignment.task().steps() > 0);
  try {
    kernels::kernel_name();
    // These run the kernels' start-up checks, while the GPU has room for them.
    constexpr int64_t kWanHeadDim = 128;
    if (device.is_cuda()) {
      kernels::kernel_name(device, kWanHeadDim);
      kernels::select_norm_kernels(device);
    }
  } catch (const std::invalid_argument& error) {
    throw InputError(error.what());
  }
}

}  // namespace sla2::engine
