#pragma once

#include <ATen/core/Tensor.h>

namespace sla2::kernels {

/// at::linear, with each row of `x` and of `weight` rounded to 8 bits under a scale of its own. The gradients are those
/// of at::linear. `bias` may be undefined. If `multiplied` is given, the forward pass takes it in place of `weight`.
at::Tensor int8_linear(const at::Tensor& x, const at::Tensor& weight, const at::Tensor& bias,
                       const at::Tensor& multiplied = {});

/// `bias` may be undefined.
struct LinearWeights {
  at::Tensor weight, bias;
};

/// Two int8_linear layers with GELU between them, without gradients. A processor may do it in one kernel, which gives
/// the same bits and never holds the tensor between the layers.
at::Tensor int8_feed_forward(const at::Tensor& x, const LinearWeights& widen, const LinearWeights& narrow);

/// How many times as fast a transformer block's linear layers are in 8 bits as in `type`, by a trial on so many tokens.
double int8_speed_up(at::Device device, at::ScalarType type, int64_t dim, int64_t ffn_dim, int64_t tokens);

/// Whether they are clearly faster. Narrow layers never are, and others take a short trial.
bool int8_is_faster(at::Device device, at::ScalarType type, int64_t dim, int64_t ffn_dim);

}  // namespace sla2::kernels
