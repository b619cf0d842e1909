#pragma once

#include <ATen/ATen.h>

#include "kernels/norms/norms.h"

namespace sla2::model {

/// What Wan does to queries and keys: kernels::normalize_heads(). In float32 on a CPU this takes one pass over `x` in
/// each direction, where stock operators take about ten.
at::Tensor normalize_and_rotate(const at::Tensor& x, const kernels::HeadNorm& norm);

}  // namespace sla2::model
