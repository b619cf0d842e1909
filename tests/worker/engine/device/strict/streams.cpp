#include "tests/worker/engine/device/strict/streams.h"

#include <c10/core/impl/DeviceGuardImplInterface.h>

#include <atomic>
#include <chrono>
#include <csignal>
#include <mutex>
#include <thread>
#include <utility>

#include "tests/worker/engine/device/strict/counts.h"

namespace sla2::strict {
namespace {

struct Clocks {
  std::mutex mutex;
  std::map<c10::StreamId, Clock> of_streams;
  /// What the host has waited for comes before all that it asks for afterwards.
  Clock of_host;
};

Clocks& clocks = *new Clocks;
std::atomic<bool> hangs = false;
const auto kHandler = std::signal(SIGUSR2, [](int) { hangs = true; });

thread_local c10::DeviceIndex current_index = 0;
thread_local c10::StreamId current_id = 0;

void merge(Clock& into, const Clock& from) {
  for (const auto& [stream, time] : from) into[stream] = std::max(into[stream], time);
}

// Under the lock.
Clock& known_to(c10::Stream stream) {
  Clock& clock = clocks.of_streams[stream.id()];
  merge(clock, clocks.of_host);
  return clock;
}

void host_waits_for(const Clock& clock, const std::string& cause) {
  count_host_wait(cause);
  while (hangs) std::this_thread::sleep_for(std::chrono::seconds(1));
  const std::scoped_lock lock(clocks.mutex);
  merge(clocks.of_host, clock);
}

struct Event {
  Clock clock;
  std::chrono::steady_clock::time_point time = std::chrono::steady_clock::now();
  bool is_timed;
};

const Event& as_event(void* event) { return *static_cast<Event*>(event); }

struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return c10::kCUDA; }
  c10::DeviceIndex deviceCount() const noexcept override { return static_cast<c10::DeviceIndex>(gpu_count()); }
  c10::Device getDevice() const override { return current_gpu(); }
  void uncheckedSetDevice(c10::Device gpu) const noexcept override { current_index = gpu.index(); }
  void setDevice(c10::Device gpu) const override {
    TORCH_CHECK(gpu.index() < gpu_count(), "invalid device ordinal");
    if (gpu.has_index()) uncheckedSetDevice(gpu);
  }
  c10::Device exchangeDevice(c10::Device gpu) const override {
    const c10::Device before = getDevice();
    setDevice(gpu);
    return before;
  }

  c10::Stream getStream(c10::Device gpu) const override { return current_stream(gpu); }
  c10::Stream getDefaultStream(c10::Device gpu) const override { return c10::Stream(c10::Stream::DEFAULT, gpu); }
  c10::Stream getStreamFromGlobalPool(c10::Device gpu, bool /*urgent*/) const override { return new_stream(gpu); }
  c10::Stream getNewStream(c10::Device gpu, int /*priority*/) const override { return new_stream(gpu); }
  c10::Stream exchangeStream(c10::Stream stream) const override {
    return c10::Stream(c10::Stream::UNSAFE, stream.device(), std::exchange(current_id, stream.id()));
  }
  void synchronizeStream(const c10::Stream& stream) const override { synchronize(stream, "stream"); }

  void record(void** event, const c10::Stream& stream, c10::DeviceIndex /*index*/, c10::EventFlag flag) const override {
    delete static_cast<Event*>(*event);
    *event = new Event{.clock = clock_of(stream), .is_timed = flag == c10::EventFlag::BACKEND_DEFAULT};
  }
  void destroyEvent(void* event, c10::DeviceIndex /*index*/) const noexcept override {
    delete static_cast<Event*>(event);
  }
  void block(void* event, const c10::Stream& stream) const override {
    if (event != nullptr) wait_for(stream, as_event(event).clock);
  }
  bool queryEvent(void* /*event*/) const override { return true; }
  void synchronizeEvent(void* event) const override { host_waits_for(as_event(event).clock, "event"); }
  double elapsedTime(void* first, void* second, c10::DeviceIndex /*index*/) const override {
    TORCH_CHECK(as_event(first).is_timed && as_event(second).is_timed, "these events were made without timing");
    return std::chrono::duration<double, std::milli>(as_event(second).time - as_event(first).time).count();
  }
};

C10_REGISTER_GUARD_IMPL(CUDA, Guard);

}  // namespace

int gpu_count() {
  const char* given = std::getenv("SLA2_STRICT_GPUS");
  return given != nullptr ? std::stoi(given) : 8;
}

c10::Device current_gpu() { return {c10::kCUDA, current_index}; }

c10::Stream current_stream(c10::Device gpu) {
  return c10::Stream(c10::Stream::UNSAFE, gpu.has_index() ? gpu : current_gpu(), current_id);
}

c10::Stream new_stream(c10::Device gpu) {
  static std::atomic<c10::StreamId> last = 0;
  return c10::Stream(c10::Stream::UNSAFE, gpu, ++last);
}

Clock clock_of(c10::Stream stream) {
  const std::scoped_lock lock(clocks.mutex);
  return known_to(stream);
}

void wait_for(c10::Stream stream, const Clock& clock) {
  const std::scoped_lock lock(clocks.mutex);
  merge(known_to(stream), clock);
}

void synchronize(c10::Stream stream, const std::string& cause) { host_waits_for(clock_of(stream), cause); }

Uses::Uses(c10::Stream owner) : owner_(owner) { add(owner, /*writes=*/true, "the memory's previous use"); }

void Uses::add(c10::Stream stream, bool writes, const std::string& operation) {
  const std::scoped_lock lock(clocks.mutex);
  Clock& clock = known_to(stream);
  for (const auto& [other, use] : writes ? all_ : writes_) {
    TORCH_CHECK(use.time <= clock[other], operation, writes ? " writes" : " reads", " a tensor before the wait for ",
                use.operation, ", which is on another stream");
  }
  const Use& use = all_[stream.id()] = {++clock[stream.id()], operation};
  if (writes) writes_[stream.id()] = use;
}

std::optional<std::string> Uses::unfinished() const {
  const std::scoped_lock lock(clocks.mutex);
  Clock& clock = known_to(owner_);
  for (const auto& [other, use] : all_) {
    if (use.time > clock[other]) return use.operation;
  }
  return std::nullopt;
}

}  // namespace sla2::strict
