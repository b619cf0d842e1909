#pragma once

#include <map>

#include "sla2/v1/report.pb.h"
#include "worker/engine/task/context.h"

namespace sla2::engine {

/// The engine's side of a stage. What it shares with the others, such as resuming and staleness, is in run_task().
struct Stage {
  /// All that it reads, but for its own_inputs(). Called on the leader.
  ArtifactList (*inputs)(const Context&);
  /// Publishes its files, and returns its part of the report.
  v1::Report (*run)(const Context&);
  /// What a run with this result publishes. Called on the leader.
  std::vector<Product> (*products)(const Context&, const v1::Report& result);
  /// Whether a finished task needs no other run, where that takes more than whole products. Called on all ranks.
  bool (*stands)(const Context&) = nullptr;
};

using Stages = std::map<v1::Stage, const Stage*>;

}  // namespace sla2::engine
