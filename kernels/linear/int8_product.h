#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/linear/int8_linear.h"
#include "kernels/norms/row_kernels.h"

// The arithmetic of an 8-bit linear layer, without gradients. `kernels` may be null for stock ATen. The results have
// the same bits with any kernels, on any device.
namespace sla2::kernels::int8 {

/// A matrix is about `codes` times the `scales` of its rows.
struct Rounded {
  at::Tensor codes;
  at::Tensor scales;
};

Rounded round_rows(const fused::RowKernels* kernels, const at::Tensor& x);

/// Fills `out` from int32 `sums`. The other three are float32 vectors.
void scale_sums(const fused::RowKernels* kernels, const at::Tensor& sums, const at::Tensor& row_scales,
                const at::Tensor& column_scales, const at::Tensor& bias, const at::Tensor& out);

/// x weight' + bias, of two matrices, in the type of `x`. `bias` may be undefined.
at::Tensor product(const fused::RowKernels* kernels, const at::Tensor& x, const at::Tensor& weight,
                   const at::Tensor& bias);

/// Two such products with the tuned GELU between them, in one kernel. `kernels` must have their own products.
at::Tensor feed_forward(const fused::RowKernels& kernels, const at::Tensor& x, const LinearWeights& widen,
                        const LinearWeights& narrow);

}  // namespace sla2::kernels::int8
