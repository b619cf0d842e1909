#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/cpu/steps.h"

namespace sla2::kernels {

/// at::gelu(x, "tanh"). A processor's tuned back end has its own, since ATen's takes longer than the products around
/// it.
at::Tensor gelu(const at::Tensor& x);

/// The same for an `x` that the caller has no more use for. Unless it needs a gradient, it may be overwritten.
at::Tensor gelu_reusing(const at::Tensor& x);

/// Whether those two leave ATen out.
bool has_tuned_gelu(const at::Tensor& x);

/// GELU on given kernels, for float32, bfloat16 or float16.
at::Tensor gelu(const cpu::Kernels& kernels, const at::Tensor& x);

}  // namespace sla2::kernels
