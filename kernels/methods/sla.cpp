#include <ATen/ATen.h>

#include "kernels/attention.h"
#include "kernels/branches.h"
#include "kernels/checks.h"
#include "kernels/methods/methods.h"
#include "kernels/numerics.h"

namespace sla2::kernels {
namespace {

using at::Tensor;

/// [..., tokens, dim] to [..., blocks, block, dim], padded with zeros.
Tensor in_blocks(const Tensor& x, int64_t block) {
  return at::constant_pad_nd(x, {0, 0, 0, (block - x.size(-2) % block) % block}).unflatten(-2, {-1, block});
}

/// Zero for a query that has no key left.
Tensor linear_branch(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing) {
  const Tensor keys = in_blocks((k - k.mean(2, true, at::kFloat)).softmax(3), kKeyBlock);
  const Tensor queries = in_blocks(q.softmax(3, at::kFloat), kQueryBlock);
  const Tensor rest = kept_mask(routing, q.size(2)).logical_not().to(at::kFloat);
  const Tensor states = rest.matmul(keys.mT().matmul(in_blocks(v.to(at::kFloat), kKeyBlock)).flatten(3));
  const Tensor total = queries.matmul(rest.matmul(keys.sum(3)).unsqueeze(4));
  const Tensor sums = queries.matmul(states.unflatten(3, {q.size(3), -1}));
  return (sums / total.masked_fill(total <= kLeastLinearWeight, 1)).flatten(2, 3).narrow(2, 0, q.size(2));
}

}  // namespace

Tensor sla_attention(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& proj_linear, double sparsity) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  check_inputs(q, k, v);
  check_parameter("proj_linear", proj_linear, q, "[heads, dim, dim]", {q.sym_size(1), q.sym_size(3), q.sym_size(3)});
  const Tensor identity = at::eye(q.size(3), q.options()).expand_as(proj_linear);
  const Routing routing = route(q, k, identity, identity, sparsity);
  const Tensor linear = linear_branch(q, k, v, routing).matmul(proj_linear.to(at::kFloat).mT());
  return (sparse_branch(q, k, v, routing, Quantization::kNone).values + linear).to(q.scalar_type());
}

}  // namespace sla2::kernels
