#pragma once

#include "kernels/norms/norms.h"

// norms.h in stock ATen, for any device and type.

namespace sla2::kernels::stock {

Stream add_and_norm(const at::Tensor& x, const Branch& branch, const LayerNorm& norm);
at::Tensor normalize_heads(const at::Tensor& x, const HeadNorm& norm);

}  // namespace sla2::kernels::stock
