#include "worker/engine/device/peer_waits.h"

#include <c10/core/DeviceGuard.h>
#include <c10/core/Event.h>
#include <c10/core/impl/VirtualGuardImpl.h>
#include <c10/util/ScopeExit.h>

#include <atomic>
#include <deque>
#include <mutex>
#include <thread>

#include "base/stopwatch.h"

namespace sla2::device {
namespace {

constexpr std::chrono::milliseconds kPoll{200};

std::atomic<double> seconds = 0;
std::atomic<int> host_waits = 0;
std::atomic<uint64_t> beats = 0;
std::atomic<bool> stream_waits = false;

// The waits that a GPU has been given, and is not known to have come through.
class StreamWaits {
 public:
  // CUDA may keep a caller for as long as a collective waits, so those who must answer read what this thread found.
  explicit StreamWaits(c10::Device device) {
    std::thread([this, device] {
      const c10::DeviceGuard guard(device);
      for (;; std::this_thread::sleep_for(kPoll)) settle();
    }).detach();
  }

  void time(c10::Stream stream, const std::function<void()>& wait) {
    const auto bracket = std::make_shared<Bracket>();
    bracket->before.record(stream);
    {
      const std::scoped_lock lock(mutex_);
      pending_.push_back(bracket);
    }
    const auto close = c10::make_scope_exit([&] { bracket->is_closed = true; });
    wait();
    bracket->after.record(stream);
  }

  void settle() {
    const std::scoped_lock lock(mutex_);
    for (; !pending_.empty() && pending_.front()->is_closed && pending_.front()->after.query(); pending_.pop_front()) {
      const Bracket& ended = *pending_.front();
      if (ended.after.was_marked_for_recording()) seconds += ended.before.elapsedTime(ended.after) / 1000;
    }
    stream_waits = !pending_.empty() && pending_.front()->before.query();
  }

 private:
  struct Bracket {
    c10::Event before{c10::kCUDA, c10::EventFlag::BACKEND_DEFAULT};
    c10::Event after{c10::kCUDA, c10::EventFlag::BACKEND_DEFAULT};
    std::atomic<bool> is_closed = false;
  };

  std::mutex mutex_;
  std::deque<std::shared_ptr<Bracket>> pending_;
};

// Never freed, since its thread goes on.
std::atomic<StreamWaits*> of_gpu = nullptr;

}  // namespace

void wait_for_peers(c10::Device device, const std::function<void()>& wait) {
  if (device.is_cuda()) {
    static auto* const waits = of_gpu = new StreamWaits(device);
    waits->time(c10::impl::VirtualGuardImpl(device.type()).getStream(device), wait);
    return;
  }
  const Stopwatch watch;
  ++beats;
  ++host_waits;
  const auto leave = c10::make_scope_exit([&] {
    --host_waits;
    seconds += watch.seconds();
  });
  wait();
}

double seconds_waited() {
  if (StreamWaits* waits = of_gpu) waits->settle();
  return seconds;
}

bool is_waiting_for_peers() { return host_waits > 0 || stream_waits; }

uint64_t host_wait_beat() { return host_waits > 0 ? ++beats : beats.load(); }

}  // namespace sla2::device
