#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/methods/grid_blocks.h"
#include "kernels/quantization.h"
#include "kernels/routing.h"

// SLA2's centroid tail and the paper's baselines, as docs/methods.md defines them. q, k, v and the results are as for
// attention(). Gradients reach q, k, v and each method's own tensors.

namespace sla2::kernels {

/// int64 [tokens], on the CPU: the raster places of the tokens, in an order whose blocks are compact in space and time.
at::Tensor tile_order(const Sides& grid);

/// As attend(), with softmax attention over the other blocks' means in place of the linear branch. `gain` and `bias`
/// are [heads], and make the logit of alpha from the difference of the branches' log-sum-exps.
at::Tensor attend_with_centroids(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const Routing& routing,
                                 const at::Tensor& gain, const at::Tensor& bias, Quantization quantization);

/// `proj_linear` is [heads, dim, dim].
at::Tensor sla_attention(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& proj_linear,
                         double sparsity);

/// `gate` is [heads, dim, dim], and `gate_bias` [heads, dim].
at::Tensor vsa_attention(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& gate,
                         const at::Tensor& gate_bias, const Sides& grid, double sparsity);

at::Tensor vmoba_attention(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const Sides& grid,
                           int64_t layer, double sparsity);

}  // namespace sla2::kernels
