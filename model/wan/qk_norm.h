#pragma once

#include <ATen/ATen.h>

namespace sla2::model {

/// What Wan does to queries and keys of [batch, tokens, dim]: RMSNorm over all heads, then the rotary embedding.
/// `rotation` is complex and [tokens, 1, head_dim / 2], or undefined for none. Gradients reach `x` and `weight`.
/// In float32 on a CPU this takes one pass over `x` in each direction, where stock operators take about ten.
at::Tensor normalize_and_rotate(const at::Tensor& x, const at::Tensor& weight, const at::Tensor& rotation, double eps);

}  // namespace sla2::model
