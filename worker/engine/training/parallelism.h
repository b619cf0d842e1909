#pragma once

#include "model/wan/dit.h"
#include "worker/engine/parallel/bucket.h"

namespace sla2::training {

/// How the ranks share the work.
struct Parallelism {
  parallel::Communicator& ranks;
  at::Device device = at::kCPU;
  at::ScalarType type = at::kFloat;
  parallel::Sharding sharding = parallel::Sharding::kNone;
  /// Ranks that share a sample.
  int sequence = 1;
  bool recompute = false;
  /// Ranks that share one copy of what is sharded, or 0 for all.
  int shard_ranks = 0;
  /// Whether a GPU keeps frozen weights, and the inputs of the blocks that it recomputes, on its host.
  bool offload_weights = false;
  bool offload_activations = false;

  parallel::Mesh mesh() const {
    const int shards = shard_ranks > 0 ? shard_ranks : ranks.size();
    return {ranks, sequence, sharding == parallel::Sharding::kNone ? 1 : shards, device};
  }

  parallel::Placement placement(const parallel::Mesh& mesh, model::TensorSource values) const {
    return {mesh, sharding, device, offload_weights && device.is_cuda(), std::move(values)};
  }

  /// Those of the model itself.
  std::vector<parallel::Parameter> parameters(const model::DitConfig& config, bool trained) const {
    std::vector<parallel::Parameter> all;
    for (const auto& [name, shape] : model::parameter_shapes(config)) {
      all.push_back(
          {name, shape, model::needs_float32(name) ? at::kFloat : type, model::part_of(name, config), trained});
    }
    return all;
  }
};

}  // namespace sla2::training
