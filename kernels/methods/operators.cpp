// The methods as PyTorch sees them. Each is made of other operators, which give it its gradients.

#include <torch/library.h>

#include "kernels/attention.h"
#include "kernels/checks.h"
#include "kernels/methods/methods.h"
#include "kernels/methods/registry.h"

namespace sla2::kernels {
namespace {

using at::Tensor;

Sides sides_of(at::IntArrayRef grid) {
  constexpr int64_t kLongestSide = 1U << 20U;
  const bool in_range = std::ranges::all_of(grid, [](int64_t side) { return side >= 1 && side <= kLongestSide; });
  TORCH_CHECK_VALUE(grid.size() == 3 && in_range, "sla2: a grid is [frames, rows, columns], but this is ", grid);
  return {grid[0], grid[1], grid[2]};
}

Tensor centroid_attention(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& proj_q, const Tensor& proj_k,
                          const Tensor& gain, const Tensor& bias, double sparsity, std::string_view quantization) {
  return attend_with_centroids(q, k, v, route(q, k, proj_q, proj_k, sparsity), gain, bias,
                               parse_quantization(quantization));
}

Tensor vsa(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& gate, const Tensor& gate_bias,
           at::IntArrayRef grid, double sparsity) {
  return vsa_attention(q, k, v, gate, gate_bias, sides_of(grid), sparsity);
}

Tensor vmoba(const Tensor& q, const Tensor& k, const Tensor& v, at::IntArrayRef grid, int64_t layer, double sparsity) {
  return vmoba_attention(q, k, v, sides_of(grid), layer, sparsity);
}

Tensor by_method(const Tensor& q, const Tensor& k, const Tensor& v, const std::string& method,
                 const std::vector<std::string>& names, at::TensorList weights, at::IntArrayRef grid, int64_t layer,
                 double sparsity, std::string_view quantization) {
  TORCH_CHECK_VALUE(names.size() == weights.size(), "sla2.method: ", names.size(), " names for ", weights.size(),
                    " weights");
  Routing routing;
  MethodCall call{q, k, v, {}, sides_of(grid), layer, sparsity, parse_quantization(quantization), routing};
  for (size_t index = 0; index < names.size(); ++index) call.weights[names[index]] = weights[index];
  const Method& found = find_method(method);
  TORCH_CHECK_VALUE(found.is_quantized || call.quantization == Quantization::kNone, "sla2.method: ", method,
                    " takes no quantization");
  return found.attend(call);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sla2, library) {
  library.def(
      "centroid_attention(Tensor q, Tensor k, Tensor v, Tensor proj_q, Tensor proj_k, Tensor gain, Tensor bias, "
      "float sparsity, str quantization) -> Tensor",
      centroid_attention);
  library.def("sla(Tensor q, Tensor k, Tensor v, Tensor proj_linear, float sparsity) -> Tensor", sla_attention);
  library.def("vsa(Tensor q, Tensor k, Tensor v, Tensor gate, Tensor gate_bias, int[] grid, float sparsity) -> Tensor",
              vsa);
  library.def("vmoba(Tensor q, Tensor k, Tensor v, int[] grid, int layer, float sparsity) -> Tensor", vmoba);
  library.def(
      "method(Tensor q, Tensor k, Tensor v, str method, str[] names, Tensor[] weights, int[] grid, int layer, "
      "float sparsity, str quantization) -> Tensor",
      by_method, {at::Tag::pt2_compliant_tag});
  library.def("is_quantized(str method) -> bool",
              [](const std::string& method) { return find_method(method).is_quantized; });
  library.def("tile_order(int[] grid) -> Tensor", [](at::IntArrayRef grid) { return tile_order(sides_of(grid)); });
}

}  // namespace sla2::kernels
