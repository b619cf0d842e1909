#pragma once

#include <ATen/core/Tensor.h>

#include <map>
#include <string>

#include "kernels/methods/grid_blocks.h"
#include "kernels/quantization.h"
#include "kernels/routing.h"

namespace sla2::kernels {

/// All that any method may need to attend in one layer.
struct MethodCall {
  /// As for attention().
  at::Tensor q;
  at::Tensor k;
  at::Tensor v;
  /// The layer's own tensors, under the names of the method's description.
  std::map<std::string, at::Tensor> weights;
  Sides grid;
  int64_t layer;
  double sparsity;
  Quantization quantization;
  /// A method may leave its routing here, and take it up again when the layer is recomputed.
  Routing& routing;

  /// Throws c10::ValueError if the weight was not given.
  const at::Tensor& weight(const std::string& name) const;
};

struct Method {
  at::Tensor (*attend)(const MethodCall&);
  bool is_quantized = false;
};

/// Throws c10::ValueError for an unknown name.
const Method& find_method(const std::string& name);

}  // namespace sla2::kernels
