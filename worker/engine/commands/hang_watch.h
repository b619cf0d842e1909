#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "base/activity.h"
#include "worker/engine/device/peer_waits.h"

namespace sla2::engine {

/// Calls `on_hang`, on a thread of its own, once this process has for so long neither worked nor waited on the host
/// for another rank. So it notices a GPU that hangs, and leaves alone a rank whose peers have a long task.
inline std::jthread watch_for_hang(std::chrono::seconds timeout, std::function<void()> on_hang) {
  return std::jthread([timeout, on_hang = std::move(on_hang)](const std::stop_token& stop) {
    constexpr std::chrono::seconds kPoll{1};
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any sleeper;
    uint64_t seen = 0;
    // Polls are counted, so that time in which the job was suspended is not.
    for (std::chrono::seconds still{0}; still < timeout;) {
      if (sleeper.wait_for(lock, stop, kPoll, [&] { return stop.stop_requested(); })) return;
      const uint64_t now = work_done + device::host_wait_beat();
      still = std::exchange(seen, now) == now ? still + kPoll : std::chrono::seconds(0);
    }
    on_hang();
  });
}

}  // namespace sla2::engine
