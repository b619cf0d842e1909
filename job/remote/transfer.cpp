#include "job/remote/transfer.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <optional>
#include <thread>
#include <utility>

#include "base/activity.h"
#include "base/shared_folders.h"
#include "base/text.h"

namespace sla2::remote {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::seconds kLongestPause{16};
constexpr std::chrono::seconds kLogInterval{10};

double mib(int64_t bytes) { return static_cast<double>(bytes) / (1U << 20U); }

}  // namespace

void Watch::wait() const {
  note_work();
  on_progress(0, 0);
  std::this_thread::sleep_for(std::chrono::milliseconds(100));
}

void persist(const Watch& watch, const std::function<void()>& step) {
  std::optional<Clock::time_point> deadline;
  for (std::chrono::seconds pause{1};; pause = std::min(2 * pause, kLongestPause)) {
    try {
      return step();
    } catch (const Unreachable& error) {
      if (!deadline) deadline = Clock::now() + watch.patience;
      if (Clock::now() >= *deadline) throw;
      spdlog::warn("{}; trying again in {} s", error.what(), pause.count());
    }
    for (const Clock::time_point until = Clock::now() + pause; Clock::now() < until;) watch.wait();
  }
}

void stop_if_replaced(const Fence& fence) {
  look_again(fence.draft(""));
  if (!std::filesystem::exists(fence.draft("")))
    throw std::runtime_error("another attempt has taken the transfer over");
}

Meter::Meter(std::string title, int64_t total, const Watch& watch)
    : title_(std::move(title)), total_(total), watch_(watch) {
  spdlog::info("{}: {:.1f} MiB", printable(title_), mib(total_));
}

void Meter::show(int64_t done) {
  if (done != std::exchange(shown_, done)) note_work();
  done = std::clamp<int64_t>(done, 0, total_);
  watch_.on_progress(done, total_);
  if (Clock::now() < logged_at_ + kLogInterval) return;
  logged_at_ = Clock::now();
  spdlog::info("{}: {:.0f} of {:.0f} MiB", printable(title_), mib(done), mib(total_));
}

}  // namespace sla2::remote
