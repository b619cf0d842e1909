#include "model/wan/linear.h"

#include <c10/core/GradMode.h>

#include "kernels/linear/int8_linear.h"
#include "kernels/norms/gelu.h"
#include "model/wan/named_part.h"

namespace sla2::model {
namespace {

at::Tensor in_floats(const Linear& layer, const at::Tensor& x, const at::Tensor& weight) {
  at::Tensor output = at::linear(x, weight, layer.bias);
  for (const auto& [down, up, scale] : layer.updates) {
    const at::Tensor narrow = at::linear(x, down).flatten(0, -2);
    output = at::addmm(output.flatten(0, -2), narrow, up.t(), 1, scale).view(output.sizes());
  }
  return output;
}

at::Tensor in_bytes(const Linear& layer, const at::Tensor& x, const at::Tensor& weight) {
  at::Tensor output =
      kernels::int8_linear(x, weight, layer.bias, layer.updates.empty() ? at::Tensor() : layer.merged().detach());
  if (!c10::GradMode::is_enabled()) return output;
  // The updates are in that value already. This gives them their gradients, and keeps no merged weight for it.
  for (const auto& [down, up, scale] : layer.updates) {
    const at::Tensor change = at::linear(at::linear(x, down), up);
    output = output.add(change - change.detach(), scale);
  }
  return output;
}

}  // namespace

at::Tensor Linear::operator()(const at::Tensor& x) const {
  return named_part("linear layers", [&] {
    return (is_int8 ? in_bytes : in_floats)(*this, x.to(type()), weight.widened().to(type()).flatten(1));
  });
}

at::Tensor Linear::merged() const {
  at::Tensor sum = weight.widened().to(type());
  for (const auto& [down, up, scale] : updates) sum = at::addmm(sum, up, down, 1, scale);
  return sum;
}

at::Tensor feed_forward(const Linear& widen, const Linear& narrow, const at::Tensor& x) {
  if (x.is_cpu() && widen.is_int8 && narrow.is_int8 && widen.type() == narrow.type() && !c10::GradMode::is_enabled()) {
    return named_part("linear layers", [&] {
      return kernels::int8_feed_forward(x.to(widen.type()), {widen.merged(), widen.bias},
                                        {narrow.merged(), narrow.bias});
    });
  }
  at::Tensor hidden = widen(x);
  hidden = named_part("GELU", [&] { return kernels::gelu_reusing(hidden); });
  return narrow(hidden);
}

}  // namespace sla2::model
