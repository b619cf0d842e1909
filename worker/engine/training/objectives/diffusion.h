#pragma once

#include <ATen/ATen.h>

#include "worker/engine/training/objectives/objective.h"

namespace sla2::training {

/// The mean squared error of the predicted velocity.
class DiffusionObjective final : public Objective {
 public:
  explicit DiffusionObjective(Network& network) : network_(network) {}

  Loss loss(const NoisedClip* clip) override {
    Loss loss;
    const Pass& pass = loss.passes.emplace_back(network_.forward(clip));
    if (clip == nullptr) return loss;
    loss.value = at::mse_loss(model::patchify(pass.prediction()), model::patchify(clip->velocity), at::Reduction::Sum) /
                 clip->velocity.numel();
    return loss;
  }

 private:
  Network& network_;
};

}  // namespace sla2::training
