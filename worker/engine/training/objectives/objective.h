#pragma once

#include <vector>

#include "worker/engine/checkpoint/state.h"
#include "worker/engine/training/flow_matching.h"
#include "worker/engine/training/network.h"

namespace sla2::training {

struct Loss {
  /// A scalar, made of the passes' predictions. Undefined for a rank without a sample.
  at::Tensor value;
  /// All that were made with a tape, in order.
  std::vector<Pass> passes;
};

/// Who learns in a step. The others have no pass with a tape in it.
struct Learners {
  bool student = true;
  bool critic = false;
};

/// The mean squared error of a predicted velocity. It is summed in the order of the tokens.
inline at::Tensor velocity_error(const at::Tensor& prediction, const at::Tensor& target) {
  return at::mse_loss(model::patchify(prediction), model::patchify(target), at::Reduction::Sum) / target.numel();
}

/// Turns a sample into a loss by calling networks.
class Objective {
 public:
  virtual ~Objective() = default;

  virtual Learners begin_step(int64_t /*step*/) { return {}; }

  /// A rank without a sample must make the same calls as the others, or sharding deadlocks.
  virtual Loss loss(const NoisedClip* clip) = 0;

  /// Called on all ranks once a step has had all its samples. A step that is broken off must leave no trace.
  virtual void finish_step() {}

  /// What this rank carries from step to step, in groups of its own. It is restored in place.
  virtual checkpoint::State state() const { return {}; }
  /// Called on all ranks before a save. Rank 0's state must then be that of all, since only it is saved.
  virtual void gather_state() {}
};

}  // namespace sla2::training
