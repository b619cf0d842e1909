#pragma once

#include <ATen/core/Tensor.h>

// What a transformer block does between its products, to tensors of [samples, tokens, width]. Beside products in 16
// bits, each function is one kernel in each direction. Otherwise it is stock ATen. Gradients reach all
// tensors but the rotation. Bad shapes throw c10::ValueError.

namespace sla2::kernels {

// A vector is [width], or [samples, 1, width].

/// What is added to the residual stream. Undefined `values` add nothing, and an undefined `gate` is one.
struct Branch {
  at::Tensor values;
  at::Tensor gate;  ///< a vector
};

/// With an undefined `weight`, there is no norm.
struct LayerNorm {
  at::Tensor weight, bias;  ///< vectors
  double eps = 0;
  at::ScalarType type = at::kFloat;  ///< of the result
};

struct Stream {
  /// To be used in place of `x` even without a branch, so that one kernel gives all of the gradient of `x`.
  at::Tensor sum;
  at::Tensor normed;
};

/// x + gate * values, and its norm. `x` is at least float32.
Stream add_and_norm(const at::Tensor& x, const Branch& branch, const LayerNorm& norm);

/// RMSNorm over all heads, then the rotary embedding.
struct HeadNorm {
  int64_t heads = 1;
  at::Tensor weight;    ///< [width]
  at::Tensor rotation;  ///< complex, [tokens, 1, head_dim / 2]; or undefined for none
  double eps = 0;
};

void check_head_norm(const at::Tensor& x, const HeadNorm& norm);

/// [samples, heads, tokens, head_dim] in the type of `x`, and with its order in memory.
at::Tensor normalize_heads(const at::Tensor& x, const HeadNorm& norm);

}  // namespace sla2::kernels
