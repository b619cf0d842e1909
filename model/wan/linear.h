#pragma once

#include <optional>
#include <vector>

#include "model/files/weights.h"

namespace sla2::model {

/// A weight W acts as W + scale up down.
struct LowRankUpdate {
  at::Tensor down;
  at::Tensor up;
  double scale = 1;
};

/// A linear layer: its weight's stored form, its low-rank updates and its product. It shares its tensors, so it sees
/// them change, and gradients reach them.
struct Linear {
  /// [outputs, inputs], of which the inputs may have several sides.
  ScaledTensor weight;
  /// May be undefined.
  at::Tensor bias;
  std::vector<LowRankUpdate> updates;
  /// The type to compute in, to which the weight is then widened for each product. By default, the weight's own,
  /// which must then not be FP8.
  std::optional<at::ScalarType> compute_type;
  /// Whether the forward pass rounds the input and the merged weight to 8 bits.
  bool is_int8 = false;

  at::ScalarType type() const { return compute_type.value_or(weight.values.scalar_type()); }
  at::Tensor operator()(const at::Tensor& x) const;
  /// The one weight that gives the same product.
  at::Tensor merged() const;
};

/// narrow(GELU(widen(x))).
at::Tensor feed_forward(const Linear& widen, const Linear& narrow, const at::Tensor& x);

}  // namespace sla2::model
