#pragma once

#include <prometheus/counter.h>
#include <prometheus/family.h>
#include <prometheus/registry.h>

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.h"
#include "sla2/v1/service.pb.h"

namespace sla2::agent {

/// What the metrics keep of a rank's events.
struct RankReadings {
  void take(const v1::Event& event, Time now);

  std::optional<v1::Pulse> pulse;
  /// When it last finished a unit of work, or else when it was first heard.
  std::optional<Time> progress_at;
  /// The latest that was measured. Few steps carry it, and the coordinator hears only of some steps.
  std::optional<double> holdout_loss;
};

struct RunningRank {
  v1::RankId id;
  RankReadings readings;
};

struct WorkerState {
  std::string name;
  int slots = 0;
  /// The coordinator answered the last heartbeat.
  bool connected = false;
  std::vector<RunningRank> ranks;
};

/// The worker's counters. Safe to call from any thread.
class Metrics {
 public:
  Metrics();

  void count_ended(v1::Outcome outcome);
  void count_failed_heartbeat() { failed_heartbeats_.Increment(); }

  const std::shared_ptr<prometheus::Registry>& registry() const { return registry_; }

 private:
  std::shared_ptr<prometheus::Registry> registry_;
  prometheus::Family<prometheus::Counter>& ended_;
  prometheus::Counter& failed_heartbeats_;
};

/// Adds the gauges. Only a running rank has series of its own, so the slots bound their number.
void describe_worker(prometheus::Registry& registry, const WorkerState& worker);

}  // namespace sla2::agent
