#include "worker/engine/training/adamw.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <cmath>

namespace sla2::training {
namespace {

constexpr double kBeta1 = 0.9;
constexpr double kEpsilon = 1e-8;

}  // namespace

AdamW::AdamW(const std::vector<ParameterGroup>& groups, double beta2) : beta2_(beta2) {
  at::TensorOptions options = at::kFloat;
  for (const ParameterGroup& group : groups) {
    if (group.parameters.empty()) continue;
    Group& own = groups_.emplace_back(Group{.learning_rate = group.learning_rate, .weight_decay = group.weight_decay});
    for (const auto& [name, parameter] : group.parameters) {
      // The fused update walks raw memory.
      TORCH_CHECK(parameter.is_contiguous() && parameter.scalar_type() == at::kFloat, "AdamW needs contiguous float32 ",
                  "parameters, but ", name, " is ", parameter.scalar_type(), " with strides ", parameter.strides());
      if (!parameter.grad().defined()) parameter.requires_grad_(true).mutable_grad() = at::zeros_like(parameter);
      const at::Tensor gradient = parameter.grad();
      options = gradient.options();
      own.parameters.push_back(parameter);
      own.gradients.push_back(gradient);
      own.means.push_back(state_[name + ".mean"] = at::zeros_like(gradient));
      own.variances.push_back(state_[name + ".variance"] = at::zeros_like(gradient));
    }
  }
  updates_ = state_["updates"] = at::zeros({}, options);
}

void AdamW::zero_gradients() const {
  for (const Group& group : groups_) at::_foreach_zero_(group.gradients);
}

// In pieces, because one float32 sum over billions of squares loses its small terms.
at::Tensor AdamW::squared_gradient_norm() const {
  constexpr int64_t kPiece = 1U << 20U;
  std::vector<at::Tensor> pieces{at::zeros_like(updates_)};
  for (const Group& group : groups_) {
    for (const at::Tensor& gradient : group.gradients) {
      std::ranges::move(gradient.flatten().split(kPiece), std::back_inserter(pieces));
    }
  }
  return at::stack(at::_foreach_norm(pieces)).to(at::kDouble).square().sum();
}

void AdamW::scale_gradients(double factor) const {
  for (const Group& group : groups_) at::_foreach_mul_(group.gradients, factor);
}

void AdamW::step(double schedule) {
  const c10::NoGradGuard no_grad;
  updates_.add_(1);
  for (const Group& group : groups_) {
    at::_fused_adamw_(group.parameters, group.gradients, group.means, group.variances, {},
                      std::vector(group.parameters.size(), updates_), group.learning_rate * schedule, kBeta1, beta2_,
                      group.weight_decay, kEpsilon, /*amsgrad=*/false, /*maximize=*/false);
  }
}

}  // namespace sla2::training
