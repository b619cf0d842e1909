#include "model/attention/self_attention.h"

#include <ATen/ATen.h>

namespace sla2::model {

SelfAttention full_attention() {
  return [](int64_t, const Grid&, const at::Tensor& q, const at::Tensor& k, const at::Tensor& v) {
    // With any other last stride, ATen would quietly build all the scores.
    const auto dense = [](const at::Tensor& x) { return x.stride(-1) == 1 ? x : x.contiguous(); };
    return at::scaled_dot_product_attention(dense(q), dense(k), dense(v));
  };
}

}  // namespace sla2::model
