#include "kernels/norms/norms.h"

#include <ATen/ATen.h>

#include "kernels/norms/fused.h"
#include "kernels/norms/stock.h"
#include "kernels/selection.h"

namespace sla2::kernels {
namespace {

void check_vector(const char* name, const at::Tensor& vector, const at::Tensor& x) {
  TORCH_CHECK_VALUE(vector.defined(), "add_and_norm lacks its ", name);
  TORCH_CHECK_VALUE(vector.sizes().equals({x.size(2)}) || vector.sizes().equals({x.size(0), 1, x.size(2)}), "a ", name,
                    " of ", vector.sizes(), " does not fit a stream of ", x.sizes());
}

}  // namespace

Stream add_and_norm(const at::Tensor& x, const Branch& branch, const LayerNorm& norm) {
  TORCH_CHECK_VALUE(x.dim() == 3, "a stream is [samples, tokens, width], but got ", x.sizes());
  TORCH_CHECK_VALUE(!branch.values.defined() || branch.values.sizes() == x.sizes(), "cannot add ",
                    branch.values.sizes(), " to a stream of ", x.sizes());
  if (branch.gate.defined()) check_vector("gate", branch.gate, x);
  if (norm.weight.defined()) {
    check_vector("weight", norm.weight, x);
    check_vector("bias", norm.bias, x);
  }
  const auto kernels = fused::serves(x, branch, norm) ? select_norm_kernels(x.device()) : nullptr;
  return kernels ? fused::add_and_norm(kernels, x, branch, norm) : stock::add_and_norm(x, branch, norm);
}

void check_head_norm(const at::Tensor& x, const HeadNorm& norm) {
  TORCH_CHECK_VALUE(
      x.dim() == 3 && norm.weight.sizes().equals({x.size(2)}) && norm.heads > 0 && x.size(2) % norm.heads == 0,
      "cannot normalize ", x.sizes(), " as ", norm.heads, " heads with a weight of ", norm.weight.sizes());
  const int64_t head_dim = x.size(2) / norm.heads;
  TORCH_CHECK_VALUE(!norm.rotation.defined() || (head_dim % 2 == 0 && norm.rotation.is_complex() &&
                                                 norm.rotation.sizes().equals({x.size(1), 1, head_dim / 2})),
                    "cannot rotate ", norm.heads, " heads of ", x.sizes(), " by a table of ", norm.rotation.sizes(),
                    " in ", norm.rotation.scalar_type());
}

at::Tensor normalize_heads(const at::Tensor& x, const HeadNorm& norm) {
  check_head_norm(x, norm);
  const auto kernels = fused::serves(x, norm) ? select_norm_kernels(x.device()) : nullptr;
  return kernels ? fused::normalize_heads(kernels, x, norm) : stock::normalize_heads(x, norm);
}

}  // namespace sla2::kernels
