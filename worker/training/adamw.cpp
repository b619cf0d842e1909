#include "worker/training/adamw.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <cmath>

namespace sla2::training {
namespace {

constexpr double kBeta1 = 0.9;
constexpr double kBeta2 = 0.999;
constexpr double kEpsilon = 1e-8;

}  // namespace

AdamW::AdamW(const std::vector<ParameterGroup>& groups) {
  int64_t elements = 0;
  at::TensorOptions options = at::kFloat;
  for (const ParameterGroup& group : groups) {
    for (const auto& [name, parameter] : group.parameters) {
      elements += parameter.numel();
      options = options.device(parameter.device());
    }
  }
  gradients_ = at::zeros({elements}, options);
  updates_ = state_["updates"] = at::zeros({}, options);

  int64_t offset = 0;
  for (const ParameterGroup& group : groups) {
    if (group.parameters.empty()) continue;
    Group& own = groups_.emplace_back(Group{.learning_rate = group.learning_rate, .weight_decay = group.weight_decay});
    for (const auto& [name, parameter] : group.parameters) {
      // The fused update walks raw memory.
      TORCH_CHECK(parameter.is_contiguous() && parameter.scalar_type() == at::kFloat, "AdamW needs contiguous float32 ",
                  "parameters, but ", name, " is ", parameter.scalar_type(), " with strides ", parameter.strides());
      const at::Tensor gradient = gradients_.narrow(0, offset, parameter.numel()).view(parameter.sizes());
      offset += parameter.numel();
      parameter.requires_grad_(true).mutable_grad() = gradient;
      own.parameters.push_back(parameter);
      own.gradients.push_back(gradient);
      own.means.push_back(state_[name + ".mean"] = at::zeros_like(gradient));
      own.variances.push_back(state_[name + ".variance"] = at::zeros_like(gradient));
    }
  }
}

// In pieces, because one float32 sum over billions of squares loses its small terms.
double AdamW::gradient_norm() const {
  constexpr int64_t kPiece = 1U << 20U;
  std::vector<at::Tensor> norms;
  for (const at::Tensor& piece : gradients_.split(kPiece)) norms.push_back(piece.norm());
  return at::stack(norms).to(at::kDouble).norm().item<double>();
}

void AdamW::step(double schedule) {
  const c10::NoGradGuard no_grad;
  updates_.add_(1);
  for (const Group& group : groups_) {
    at::_fused_adamw_(group.parameters, group.gradients, group.means, group.variances, {},
                      std::vector(group.parameters.size(), updates_), group.learning_rate * schedule, kBeta1, kBeta2,
                      group.weight_decay, kEpsilon, /*amsgrad=*/false, /*maximize=*/false);
  }
}

}  // namespace sla2::training
