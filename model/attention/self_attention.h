#pragma once

#include <ATen/core/Tensor.h>

#include <functional>

#include "model/spec/grid.h"

namespace sla2::model {

/// A layer's self-attention. `q`, `k`, `v` and the result are [batch, heads, tokens, head_dim], with any strides;
/// `q` and `k` have had their rotary embedding.
using SelfAttention = std::function<at::Tensor(int64_t layer, const Grid& grid, const at::Tensor& q,
                                               const at::Tensor& k, const at::Tensor& v)>;

/// Dense attention by a fused kernel, which never holds tokens x tokens scores.
SelfAttention full_attention();

}  // namespace sla2::model
