#pragma once

#include <fmt/core.h>

#include <chrono>
#include <string>

#include "cli/console.h"
#include "rpc/transfer.h"

namespace sla2::cli {

/// Tells every ten seconds how far some bytes have come.
class TransferMeter {
 public:
  TransferMeter(std::string action, int64_t total) : action_(std::move(action)), total_(total) {}

  void add(int64_t bytes) {
    done_ += bytes;
    const auto now = std::chrono::steady_clock::now();
    const std::chrono::duration<double> passed = now - told_at_;
    if (passed < std::chrono::seconds(10)) return;
    const auto rate = static_cast<int64_t>(static_cast<double>(done_ - told_) / passed.count());
    tell(fmt::format("{}, {} of {}, at {}/s", action_, bytes_text(done_), bytes_text(total_), bytes_text(rate)));
    told_at_ = now;
    told_ = done_;
  }

 private:
  std::string action_;
  int64_t total_;
  int64_t done_ = 0;
  int64_t told_ = 0;
  std::chrono::steady_clock::time_point told_at_ = std::chrono::steady_clock::now();
};

}  // namespace sla2::cli
