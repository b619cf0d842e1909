#pragma once

#include "worker/engine/training/objectives/objective.h"

namespace sla2::training {

/// Holds the predicted velocity against the clip's own.
class DiffusionObjective final : public Objective {
 public:
  explicit DiffusionObjective(Network& network) : network_(network) {}

  Loss loss(const NoisedClip* clip) override {
    Loss loss;
    const Pass& pass = loss.passes.emplace_back(network_.forward(clip));
    if (clip != nullptr) loss.value = velocity_error(pass.prediction(), clip->velocity);
    return loss;
  }

 private:
  Network& network_;
};

}  // namespace sla2::training
