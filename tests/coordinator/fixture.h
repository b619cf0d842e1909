#pragma once

#include <gmock/gmock.h>
#include <spdlog/spdlog.h>

#include "coordinator/coordinator.h"
#include "tests/coordinator/requests.h"

namespace sla2::coordinator {

using namespace std::chrono_literals;

/// The worker's next heartbeat, with a report of this rank.
inline v1::HeartbeatRequest with(v1::HeartbeatRequest request, const v1::RankOrder& order, v1::RankReport report = {}) {
  *report.mutable_id() = order.id();
  *request.add_ranks() = std::move(report);
  return request;
}

inline v1::RankReport ended(v1::Outcome outcome) {
  v1::RankReport report;
  report.mutable_end()->set_outcome(outcome);
  return report;
}

inline v1::RankReport saved(int step) {
  v1::RankReport report;
  report.mutable_last_saved()->set_step(step);
  return report;
}

inline v1::RankReport still(double seconds, double slowest_step = 0) {
  v1::RankReport report;
  report.mutable_progress()->set_done(1);
  report.set_still_seconds(seconds);
  report.set_slowest_seconds(slowest_step);
  return report;
}

inline v1::HeartbeatRequest finished(const v1::HeartbeatRequest& request, const v1::RankOrder& order) {
  return with(request, order, ended(v1::OUTCOME_DONE));
}

class CoordinatorTest : public ::testing::Test {
 protected:
  CoordinatorTest() {
    spdlog::set_level(spdlog::level::off);
    restart();
  }

  void restart() { coordinator.emplace(*store, policy, now); }

  const Reader& reader() const { return coordinator->reader(); }
  v1::JobStatus status(const std::string& id) const { return reader().job(id, now, /*with_attempts=*/true); }

  /// Lets time pass, with heartbeats from these workers alone.
  void pass(Duration span, const std::vector<v1::HeartbeatRequest>& workers = {}) {
    for (const Time end = now + span; now < end; coordinator->tick(now)) {
      now += 500ms;
      for (const v1::HeartbeatRequest& request : workers) coordinator->heartbeat(request, now);
    }
  }

  /// What the worker is told after a scheduling pass.
  auto orders(const v1::HeartbeatRequest& request) {
    pass(500ms, {request});
    return coordinator->heartbeat(request, now).orders();
  }

  /// Plays the workers, whose ranks finish at once, until this task of the only job is ordered. Gives its orders.
  std::vector<v1::RankOrder> run_until(const std::string& task, const std::vector<v1::HeartbeatRequest>& workers) {
    std::vector<v1::RankOrder> found;
    for (int round = 0; round < 100 && found.empty(); ++round) {
      pass(500ms, workers);
      for (const v1::HeartbeatRequest& request : workers) {
        const v1::HeartbeatResponse response = coordinator->heartbeat(request, now);
        for (const v1::RankOrder& order : response.orders()) {
          if (order.id().task() == task) {
            found.push_back(order);
          } else {
            coordinator->heartbeat(finished(request, order), now);
          }
        }
      }
    }
    return found;
  }

  /// The worker's heartbeat, with the same report for each of these ranks.
  v1::HeartbeatResponse report(v1::HeartbeatRequest request, const std::vector<v1::RankOrder>& ranks,
                               const v1::RankReport& each) {
    for (const v1::RankOrder& order : ranks) request = with(std::move(request), order, each);
    return coordinator->heartbeat(request, now);
  }

  void cancel(const std::string& id) {
    v1::CancelJobRequest request;
    request.set_id(id);
    coordinator->cancel(request, now);
  }

  Policy policy{.lease = 10s, .retry = {.retries = 10, .backoff = 0s}};
  Time now = Time(1000h);
  std::optional<Store> store{std::in_place, std::nullopt};
  std::optional<Coordinator> coordinator;
};

}  // namespace sla2::coordinator
