#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/routing.h"

// Each throws c10::ValueError or c10::TypeError with what it received. All but the last accept symbolic sizes.

namespace sla2::kernels {

void check_route_arguments(const at::Tensor& q, const at::Tensor& k, const at::Tensor& proj_q, const at::Tensor& proj_k,
                           double sparsity);

void check_attend_arguments(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const Routing& routing,
                            const at::Tensor& alpha_logit);

/// The further arguments of the backward pass.
void check_backward_arguments(const at::Tensor& q, const at::Tensor& sparse, const at::Tensor& grad);

/// Reads the lists themselves, if they are in the processor's memory. Elsewhere that would stall the device.
void check_routing_entries(const Routing& routing, int64_t tokens);

/// The number of blocks, for a length that may be symbolic.
c10::SymInt count_blocks(const c10::SymInt& tokens, int64_t block);

}  // namespace sla2::kernels
