#pragma once

#include <vector>

#include "model/files/safetensors.h"

namespace sla2::training {

inline constexpr double kUsualBeta2 = 0.999;

/// Float32 parameters that share their settings. Names are unique over all groups.
struct ParameterGroup {
  model::NamedTensors parameters;
  double learning_rate = 0;
  double weight_decay = 0;
};

/// AdamW with PyTorch's defaults.
class AdamW {
 public:
  /// Gradients are read from each parameter's grad(). One that has none gets one, which backward passes add into.
  explicit AdamW(const std::vector<ParameterGroup>& groups, double beta2 = kUsualBeta2);

  void zero_gradients() const;
  /// A float64 scalar on the parameters' device.
  at::Tensor squared_gradient_norm() const;
  void scale_gradients(double factor) const;

  /// Updates the parameters, with each group's learning rate multiplied by `schedule`.
  void step(double schedule);

  /// Each parameter's moments as <name>.mean and <name>.variance, and the count of `updates`. The tensors are shared,
  /// so writing to them restores a state.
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

  double beta2_;
  std::vector<Group> groups_;
  at::Tensor updates_;
  model::NamedTensors state_;
};

}  // namespace sla2::training
