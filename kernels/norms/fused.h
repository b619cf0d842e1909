#pragma once

#include "kernels/norms/norms.h"
#include "kernels/norms/row_kernels.h"

// norms.h on a device's own kernels. The shapes must have been checked.

namespace sla2::kernels::fused {

/// Whether the kernels take these sizes and types.
bool serves(const at::Tensor& x, const Branch& branch, const LayerNorm& norm);
bool serves(const at::Tensor& x, const HeadNorm& norm);

Stream add_and_norm(const SharedKernels& kernels, const at::Tensor& x, const Branch& branch, const LayerNorm& norm);
at::Tensor normalize_heads(const SharedKernels& kernels, const at::Tensor& x, const HeadNorm& norm);

}  // namespace sla2::kernels::fused
