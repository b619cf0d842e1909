#pragma once

#include <fmt/core.h>
#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <functional>
#include <mutex>

#include "rpc/channel.h"
#include "sla2/v1/service.grpc.pb.h"
#include "tests/coordinator/requests.h"

namespace sla2::coordinator {

using namespace std::chrono_literals;

inline constexpr int kSlots = 8;

inline void require(const grpc::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.error_message());
}

class Timings {
 public:
  void add(Duration time) {
    const std::scoped_lock lock(mutex_);
    milliseconds_.push_back(1000 * to_seconds(time));
  }

  void clear() {
    const std::scoped_lock lock(mutex_);
    milliseconds_.clear();
  }

  static void print_heading() {
    fmt::print("{:<16} {:>7} {:>10} {:>10} {:>10}\n", "", "count", "median ms", "99% ms", "longest ms");
  }

  void print(std::string_view what) {
    const std::scoped_lock lock(mutex_);
    std::ranges::sort(milliseconds_);
    const auto at = [&](size_t percent) { return milliseconds_.at((milliseconds_.size() - 1) * percent / 100); };
    fmt::print("{:<16} {:>7} {:>10.1f} {:>10.1f} {:>10.1f}\n", what, milliseconds_.size(), at(50), at(99), at(100));
  }

 private:
  std::mutex mutex_;
  std::vector<double> milliseconds_;
};

/// It has a connection of its own, and does as it is told.
class SimulatedWorker {
 public:
  /// Gives the end of a rank of this age, if it has come.
  using Fate = std::function<std::optional<v1::RankEnd>(const v1::RankId&, Duration)>;

  SimulatedWorker(const Remote& coordinator, int number, Fate fate)
      : fate_(std::move(fate)),
        stub_(v1::WorkerService::NewStub(open_channel(coordinator))),
        next_(worker(std::to_string(number), kSlots)) {}

  void beat_if_due(Timings& timings) {
    const Time now = Clock::now();
    if (now < due_) return;
    v1::HeartbeatResponse response;
    require(stub_->Heartbeat(call_within(30s).get(), next_, &response));
    if (due_ != Time()) timings.add(Clock::now() - now);
    due_ = now + std::chrono::milliseconds(response.interval_ms());

    next_.clear_ranks();
    for (const v1::RankOrder& order : response.orders()) {
      const v1::RankId& id = order.id();
      const std::string key = fmt::format("{} {} {}", id.job_id(), id.task(), id.attempt());
      const Duration age = now - started_.try_emplace(key, now).first->second;
      v1::RankReport& report = *next_.add_ranks();
      *report.mutable_id() = id;
      report.mutable_progress()->set_done(static_cast<int>(to_seconds(age)));
      if (order.command() != v1::RankOrder::COMMAND_RUN) report.mutable_end()->set_outcome(v1::OUTCOME_STOPPED);
      if (const auto end = fate_(id, age)) *report.mutable_end() = *end;
    }
  }

 private:
  Fate fate_;
  std::unique_ptr<v1::WorkerService::Stub> stub_;
  v1::HeartbeatRequest next_;
  std::map<std::string, Time> started_;
  Time due_;
};

}  // namespace sla2::coordinator
