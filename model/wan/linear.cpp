#include "model/wan/linear.h"

namespace sla2::model {

at::Tensor Linear::operator()(const at::Tensor& x) const {
  const at::Tensor input = x.to(type());
  at::Tensor output = at::linear(input, weight.widened().to(type()).flatten(1), bias);
  for (const auto& [down, up, scale] : updates) {
    const at::Tensor narrow = at::linear(input, down).flatten(0, -2);
    output = at::addmm(output.flatten(0, -2), narrow, up.t(), 1, scale).view(output.sizes());
  }
  return output;
}

at::Tensor Linear::merged() const {
  at::Tensor sum = weight.widened().to(type());
  for (const auto& [down, up, scale] : updates) sum = at::addmm(sum, up, down, 1, scale);
  return sum;
}

}  // namespace sla2::model
