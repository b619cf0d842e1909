#include "kernels/norms/stock.h"

#include <ATen/ATen.h>

namespace sla2::kernels::stock {
namespace {

at::Tensor add(const at::Tensor& x, const Branch& branch) {
  if (!branch.values.defined()) return x;
  return branch.gate.defined() ? at::addcmul(x, branch.values, branch.gate) : x + branch.values;
}

at::Tensor normalize(const at::Tensor& x, const LayerNorm& norm) {
  const int64_t width = x.size(2);
  const at::Tensor weight = norm.weight.to(x.scalar_type());
  const at::Tensor bias = norm.bias.to(x.scalar_type());
  // Vectors that all samples share are the norm's own weight and bias, which saves passes over x in both directions.
  if (weight.numel() == width && bias.numel() == width) {
    return at::layer_norm(x, width, weight.flatten(), bias.flatten(), norm.eps);
  }
  return at::addcmul(bias, at::layer_norm(x, width, {}, {}, norm.eps), weight);
}

}  // namespace

Stream add_and_norm(const at::Tensor& x, const Branch& branch, const LayerNorm& norm) {
  const at::Tensor sum = add(x, branch);
  return {sum, norm.weight.defined() ? normalize(sum, norm).to(norm.type) : at::Tensor()};
}

at::Tensor normalize_heads(const at::Tensor& x, const HeadNorm& norm) {
  const at::ScalarType wide = at::promote_types(x.scalar_type(), at::kFloat);
  at::Tensor heads = at::rms_norm(x.to(wide), x.size(2), norm.weight.to(wide), norm.eps).unflatten(2, {norm.heads, -1});
  if (norm.rotation.defined()) {
    heads = at::view_as_real(at::view_as_complex(heads.unflatten(3, {-1, 2})) * norm.rotation).flatten(3);
  }
  return heads.to(x.scalar_type()).transpose(1, 2);
}

}  // namespace sla2::kernels::stock
