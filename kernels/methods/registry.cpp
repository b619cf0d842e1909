#include "kernels/methods/registry.h"

#include <ATen/ATen.h>

#include "kernels/attention.h"
#include "kernels/methods/methods.h"

namespace sla2::kernels {
namespace {

at::Tensor sla2(const MethodCall& c) {
  if (!c.routing.blocks.defined()) c.routing = route(c.q, c.k, c.weight("proj_q"), c.weight("proj_k"), c.sparsity);
  if (!c.weights.contains("alpha_gain"))
    return attend(c.q, c.k, c.v, c.routing, c.weight("alpha_logit"), c.quantization);
  return attend_with_centroids(c.q, c.k, c.v, c.routing, c.weight("alpha_gain"), c.weight("alpha_bias"),
                               c.quantization);
}

at::Tensor sla(const MethodCall& c) { return sla_attention(c.q, c.k, c.v, c.weight("proj_linear"), c.sparsity); }

at::Tensor vsa(const MethodCall& c) {
  return vsa_attention(c.q, c.k, c.v, c.weight("gate"), c.weight("gate_bias"), c.grid, c.sparsity);
}

at::Tensor vmoba(const MethodCall& c) { return vmoba_attention(c.q, c.k, c.v, c.grid, c.layer, c.sparsity); }

}  // namespace

const at::Tensor& MethodCall::weight(const std::string& name) const {
  TORCH_CHECK_VALUE(weights.contains(name), "sla2: the method needs a weight named ", name);
  return weights.at(name);
}

const Method& find_method(const std::string& name) {
  static const std::map<std::string, Method> methods{
      {"sla2", {.attend = sla2, .is_quantized = true}}, {"sla", {sla}}, {"vsa", {vsa}}, {"vmoba", {vmoba}}};
  TORCH_CHECK_VALUE(methods.contains(name), "sla2: there is no sparse method named ", name);
  return methods.at(name);
}

}  // namespace sla2::kernels
