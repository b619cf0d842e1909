#pragma once

#include "worker/engine/parallel/communicator.h"

namespace sla2::parallel {

/// The groups that a rank is in.
struct Mesh {
  /// Both sizes divide that of `ranks`. On GPUs each group's collectives are tried, so that NCCL takes its memory
  /// before a model does, and a bad link shows before an hour of loading.
  Mesh(Communicator& ranks, int sequence_ranks, int shard_ranks, at::Device device);

  Communicator& all;
  /// The neighbours that share a sample.
  Communicator& sequence;
  /// The neighbours that hold one copy of the model between them.
  Communicator& shards;
  /// Those that hold the same share as this rank.
  Communicator& replicas;
};

}  // namespace sla2::parallel
