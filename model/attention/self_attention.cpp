#include "model/attention/self_attention.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <c10/util/ScopeExit.h>

namespace sla2::model {

SelfAttention full_attention() {
  return [](int64_t, const Grid&, const at::Tensor& q, const at::Tensor& k, const at::Tensor& v) {
    // With any other last stride, ATen would quietly build all the scores.
    const auto dense = [](const at::Tensor& x) { return x.stride(-1) == 1 ? x : x.contiguous(); };
    // Determinism rules out cuDNN's kernel for the sake of its backward pass, which a teacher does not have.
    const bool has_backward =
        c10::GradMode::is_enabled() && (q.requires_grad() || k.requires_grad() || v.requires_grad());
    const bool lifts = q.is_cuda() && !has_backward && at::globalContext().deterministicAlgorithms();
    if (lifts) at::globalContext().setDeterministicAlgorithms(false, /*warn_only=*/false);
    const auto restore = c10::make_scope_exit([&] {
      if (lifts) at::globalContext().setDeterministicAlgorithms(true, /*warn_only=*/false);
    });
    return at::scaled_dot_product_attention(dense(q), dense(k), dense(v));
  };
}

}  // namespace sla2::model
