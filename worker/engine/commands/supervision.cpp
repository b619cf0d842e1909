#include "worker/engine/commands/supervision.h"

#include <ATen/Parallel.h>
#include <spdlog/spdlog.h>

#include <atomic>
#include <csignal>

#include "base/error.h"
#include "kernels/attention.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

std::atomic<bool> stop_requested = false;

}  // namespace

void stop_on(int signal) {
  struct sigaction action{};
  action.sa_handler = [](int) { stop_requested = true; };
  action.sa_flags = SA_RESTART;
  sigaction(signal, &action, nullptr);
}

bool wants_stop() { return stop_requested; }

int supervise(const Supervisor& supervisor, const std::function<void()>& work) {
  try {
    work();
    return kExitDone;
  } catch (const Stopped&) {
    spdlog::info("stopped; run the job again to resume it");
    return kExitStopped;
  } catch (const std::exception&) {
    v1::Event event;
    const v1::Failure& failure = *event.mutable_failure() = current_failure();
    spdlog::error("{}", failure.message());
    supervisor.report(event);
    return failure.cause() == v1::Failure::CAUSE_BAD_INPUT ? kExitBadInput : kExitFailed;
  }
}

void begin_task(const v1::Assignment& assignment, at::Device device) {
  const v1::Job& job = variant_of(assignment.job(), assignment.task().variant());
  const int threads = job.has_threads() ? job.threads() : assignment.threads();
  if (threads > 0) at::set_num_threads(threads);
  spdlog::info("{}: rank {} of {} on {}, threads: {}", assignment.task().name(), assignment.rank(),
               assignment.task().ranks(), device.str(), at::get_num_threads());
  try {
    kernels::kernel_name();
    // This runs the kernels' start-up check, while the GPU has room for it.
    constexpr int64_t kWanHeadDim = 128;
    if (device.is_cuda()) kernels::kernel_name(device, kWanHeadDim);
  } catch (const std::invalid_argument& error) {
    throw InputError(error.what());
  }
}

}  // namespace sla2::engine
