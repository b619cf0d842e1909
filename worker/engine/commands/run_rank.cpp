#include <fcntl.h>
#include <google/protobuf/util/json_util.h>
#include <unistd.h>

#include <condition_variable>
#include <csignal>
#include <cstdio>
#include <fstream>
#include <mutex>
#include <thread>

#include "base/activity.h"
#include "base/error.h"
#include "base/files.h"
#include "job/spec/job_file.h"
#include "worker/engine/commands/run.h"
#include "worker/engine/commands/supervision.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/device/peer_waits.h"
#include "worker/engine/stages/stages.h"

namespace sla2::engine {
namespace {

constexpr int kEventDescriptor = 3;

void send_event(const v1::Event& event) {
  std::string line;
  if (!google::protobuf::util::MessageToJsonString(event, &line).ok())
    throw std::logic_error("an event has no JSON form");
  static std::mutex sending;
  const std::scoped_lock lock(sending);
  dprintf(kEventDescriptor, "%s\n", line.c_str());
}

int64_t resident_bytes() {
  int64_t all_pages = 0;
  int64_t resident_pages = 0;
  std::ifstream("/proc/self/statm") >> all_pages >> resident_pages;
  return resident_pages * sysconf(_SC_PAGESIZE);
}

// Sends a pulse each second for as long as it exists.
class PulseSender {
 public:
  // The pulse's own thread must not ask: the allocator can hold its lock for as long as a collective waits.
  void note_gpu_memory(int64_t bytes) {
    const std::scoped_lock lock(mutex_);
    event_.mutable_pulse()->set_gpu_memory_bytes(bytes);
  }

  void note_step(double seconds) {
    const std::scoped_lock lock(mutex_);
    event_.mutable_pulse()->set_compute_seconds(seconds);
  }

 private:
  void beat(const std::stop_token& stop) {
    std::condition_variable_any sleeper;
    std::unique_lock lock(mutex_);
    do {
      v1::Pulse& pulse = *event_.mutable_pulse();
      pulse.set_work(work_done);
      pulse.set_waits_for_peers(device::is_waiting_for_peers());
      pulse.set_memory_bytes(resident_bytes());
      send_event(event_);
    } while (!sleeper.wait_for(lock, stop, std::chrono::seconds(1), [&] { return stop.stop_requested(); }));
  }

  std::mutex mutex_;
  v1::Event event_;
  std::jthread thread_{[this](const std::stop_token& stop) { beat(stop); }};
};

}  // namespace

int run_rank(const std::filesystem::path& assignment_file) {
  // Otherwise the next file to be opened would get that number, and the events with it.
  if (fcntl(kEventDescriptor, F_GETFD) < 0)
    throw InputError("a rank is started by sla2-worker; use `sla2 run` instead");
  // Ctrl-C is for the process that supervises the job, which then stops the ranks in order.
  std::signal(SIGINT, SIG_IGN);
  PulseSender pulses;
  at::Device device = at::kCPU;
  const auto report = [&](const v1::Event& event) {
    if (event.has_progress() && device.is_cuda()) pulses.note_gpu_memory(device::reserved_bytes(device));
    send_event(event);
  };
  const Supervisor supervisor{.report = report,
                              .wants_stop = wants_stop,
                              .on_start = [] { stop_on(SIGTERM); },
                              .on_computed = [&](double seconds) { pulses.note_step(seconds); }};
  return supervise(supervisor, [&] {
    v1::Assignment assignment;
    if (!assignment.ParseFromString(read_file(assignment_file)))
      throw InputError(assignment_file.string() + " holds no assignment");
    validate_job(assignment.job());
    // A worker knows nothing of the stand-in.
    if (device::is_strict() && assignment.job().device() != v1::Job::DEVICE_CPU) assignment.set_gpu(assignment.rank());
    if (assignment.has_gpu()) device = device::use_gpu(assignment.gpu());
    begin_task(assignment, device);
    run_task(kStages, assignment, supervisor, device);
  });
}

}  // namespace sla2::engine
