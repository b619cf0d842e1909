#pragma once

#include <map>

#include "kernels/attention.h"
#include "model/attention/router.h"

namespace sla2::model {

/// Each layer's routing of the sample in hand. An SLA2 layer that finds its own here does not route again.
using Routings = std::map<int64_t, kernels::Routing>;

/// The router's scheme with the router's own tensors, so gradients reach them and updates in place are seen. On another
/// grid than the router's, alpha_logit is resampled, and the log says so once. Only SLA2 is quantized.
/// It may be given only some heads, from `first_head` on. `routings` must outlive it.
SelfAttention sparse_attention(const Router& router, kernels::Quantization quantization, int64_t first_head = 0,
                               Routings* routings = nullptr);

/// int64 [tokens], on the CPU: the raster places of the tokens, in the order in which they are cut into blocks.
at::Tensor token_order(Layout layout, const Grid& grid);

/// Gives each query block of `to` the mean logit of the places that its tokens have in `from`. Differentiable.
at::Tensor resample_alpha(const at::Tensor& alpha_logit, const Grid& from, const Grid& to,
                          Layout layout = Layout::kFrames);

/// Of all layers' self-attention in one forward pass: a multiplication and an addition count as two.
double attention_flops(const Router& router, int64_t heads, int64_t head_dim, const Grid& grid);

}  // namespace sla2::model
