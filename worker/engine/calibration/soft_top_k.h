#pragma once

#include <ATen/core/Tensor.h>

namespace sla2::calibration {

/// sigmoid(scores / temperature + shift), where each row's shift makes it sum to `keep`. The gradient includes the
/// shift's own dependence on the scores. If every entry is kept, the result is ones, with no gradient.
at::Tensor soft_top_k(const at::Tensor& scores, int64_t keep, double temperature);

/// Ones at each row's `keep` highest scores, as the operator routes, and zeros elsewhere.
at::Tensor hard_top_k(const at::Tensor& scores, int64_t keep);

/// hard_top_k's value, with the gradient of soft_top_k on scores of unit deviation.
at::Tensor straight_through_top_k(const at::Tensor& scores, int64_t keep);

}  // namespace sla2::calibration
