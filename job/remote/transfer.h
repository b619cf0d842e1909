#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <stdexcept>
#include <string>

#include "job/output/fence.h"

namespace sla2::remote {

/// A server failed in a way that may pass.
class Unreachable : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Whoever waits for a transfer.
struct Watch {
  /// Called a few times a second, with bytes; both are 0 during a wait. What it throws ends the transfer.
  std::function<void(int64_t done, int64_t total)> on_progress = [](int64_t, int64_t) {};
  /// For how long after a failure the server is tried again.
  std::chrono::seconds patience{0};

  /// Sleeps for a moment, which does not count as standing still.
  void wait() const;
};

/// Calls `step` again for as long as it throws Unreachable and the watch has patience.
void persist(const Watch& watch, const std::function<void()>& step);

/// The fence guards only what is published through it. This throws once the attempt's folder has been taken away.
void stop_if_replaced(const Fence& fence);

/// Shows how far a transfer has come, to the watch and now and then in the log.
class Meter {
 public:
  /// The title reads as in "downloading s3://bucket/clips". The watch must outlive this.
  Meter(std::string title, int64_t total, const Watch& watch);

  void show(int64_t done);

 private:
  std::string title_;
  int64_t total_;
  int64_t shown_ = 0;
  const Watch& watch_;
  std::chrono::steady_clock::time_point logged_at_ = std::chrono::steady_clock::now();
};

}  // namespace sla2::remote
