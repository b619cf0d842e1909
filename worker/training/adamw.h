#pragma once

#include <vector>

#include "model/safetensors.h"

namespace sla2::training {

/// Float32 parameters that share their settings. Names are unique over all groups.
struct ParameterGroup {
  model::NamedTensors parameters;
  double learning_rate = 0;
  double weight_decay = 0;
};

/// AdamW with PyTorch's default betas and epsilon.
class AdamW {
 public:
  /// Makes the parameters require gradients, which backward passes then add into gradients().
  explicit AdamW(const std::vector<ParameterGroup>& groups);

  /// All gradients as one flat tensor, so that a single call reduces, scales or clears them.
  at::Tensor& gradients() { return gradients_; }
  double gradient_norm() const;

  /// Updates the parameters, with each group's learning rate multiplied by `schedule`.
  void step(double schedule);

  /// The moments and the count of updates. The tensors are shared, so writing to them restores a state.
  const model::NamedTensors& state() const { return state_; }

 private:
  struct Group {
    std::vector<at::Tensor> parameters;
    std::vector<at::Tensor> gradients;
    std::vector<at::Tensor> means;
    std::vector<at::Tensor> variances;
    double learning_rate;
    double weight_decay;
  };

  std::vector<Group> groups_;
  at::Tensor gradients_;
  at::Tensor updates_;
  model::NamedTensors state_;
};

}  // namespace sla2::training
