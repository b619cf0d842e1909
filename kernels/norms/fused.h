#pragma once

#include <memory>

#include "kernels/cuda/backend.h"
#include "kernels/norms/norms.h"

// norms.h on the kernels of kernels/cuda/norms. The shapes must have been checked.

namespace sla2::kernels::fused {

using SharedLauncher = std::shared_ptr<const cuda::Launcher>;

/// Whether the kernels take these sizes and types.
bool serves(const at::Tensor& x, const Branch& branch, const LayerNorm& norm);
bool serves(const at::Tensor& x, const HeadNorm& norm);

Stream add_and_norm(const SharedLauncher& launcher, const at::Tensor& x, const Branch& branch, const LayerNorm& norm);
at::Tensor normalize_heads(const SharedLauncher& launcher, const at::Tensor& x, const HeadNorm& norm);

}  // namespace sla2::kernels::fused
