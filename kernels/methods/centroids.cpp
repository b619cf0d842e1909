// The centroid tail as PyTorch sees it. torch.compile treats sla2::centroid and its backward pass as opaque.

#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "kernels/checks.h"
#include "kernels/dispatch.h"
#include "kernels/methods/methods.h"

namespace sla2::kernels {
namespace {

using at::Tensor;
using ThreeTensors = std::tuple<Tensor, Tensor, Tensor>;
using FourTensors = std::tuple<Tensor, Tensor, Tensor, Tensor>;

void check_arguments(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing, const Tensor& gain,
                     const Tensor& bias) {
  check_sparse_arguments(q, k, v, routing);
  check_parameter("gain", gain, q, "[heads]", {q.sym_size(1)});
  check_parameter("bias", bias, q, "[heads]", {q.sym_size(1)});
}

Tensor empty_floats(const Tensor& q, c10::SymIntArrayRef shape) {
  return at::empty_symint(shape, q.options().dtype(at::kFloat));
}

/// The last two results are CentroidOutput::contrast, or empty unless `keep_contrast`.
ThreeTensors centroid(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                      const Tensor& gain, const Tensor& bias, std::string_view quantization, bool keep_contrast) {
  const Routing routing{blocks, counts};
  check_arguments(q, k, v, routing, gain, bias);
  const Quantization mode = parse_quantization(quantization);
  CentroidOutput result;
  if (has_no_values(q)) {
    result = {empty_as(q), {empty_floats(q, q.sym_sizes()), empty_floats(q, q.sym_sizes().slice(0, 3))}};
  } else {
    check_routing_entries(routing, q.size(2));
    const ActiveBackend backend(q);
    result = backend->centroid({q, k, v, backend->key_mean(k), routing}, {gain.to(at::kFloat), bias.to(at::kFloat)},
                               mode, keep_contrast);
  }
  if (!keep_contrast) result.contrast = {empty_floats(q, {0}), empty_floats(q, {0})};
  return {result.out, result.contrast.values, result.contrast.log_sum_exp};
}

FourTensors centroid_backward(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                              const Tensor& counts, const Tensor& gain, const Tensor& bias, const Tensor& difference,
                              const Tensor& margin, const Tensor& grad) {
  const Routing routing{blocks, counts};
  check_arguments(q, k, v, routing, gain, bias);
  check_branch_gradients(q, difference, margin);
  check_backward_arguments(q, difference, grad);
  if (has_no_values(q)) return {empty_as(q), empty_as(k), empty_as(v), empty_as(margin)};
  check_routing_entries(routing, q.size(2));
  const ActiveBackend backend(q);
  const Gradients d = backend->centroid_backward(
      {q, k, v, backend->key_mean(k), routing}, {gain.to(at::kFloat), bias.to(at::kFloat)}, {difference, margin}, grad);
  return {d.q, d.k, d.v, d.alpha_logit};
}

const auto& centroid_operator() {
  static const auto handle = find_operator<decltype(centroid)>("sla2::centroid");
  return handle;
}

struct Centroid : torch::autograd::Function<Centroid> {
  using Context = torch::autograd::AutogradContext;
  using Tensors = torch::autograd::variable_list;

  static Tensors forward(Context* context, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                         const Tensor& counts, const Tensor& gain, const Tensor& bias, std::string_view quantization,
                         bool keep_contrast) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    const auto [out, difference, margin] =
        centroid_operator().call(q, k, v, blocks, counts, gain, bias, quantization, keep_contrast);
    context->save_for_backward({q, k, v, blocks, counts, gain, bias, difference, margin});
    context->mark_non_differentiable({difference, margin});
    context->set_materialize_grads(false);
    return {out, difference, margin};
  }

  static Tensors backward(Context* context, const Tensors& grads) {
    static const auto handle = find_operator<decltype(centroid_backward)>("sla2::centroid_backward");
    if (!grads[0].defined()) return {{}, {}, {}, {}, {}, {}, {}, {}, {}};
    const Tensors x = context->get_saved_variables();
    const auto [q, k, v, d_logit] = handle.call(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], grads[0]);
    return {q, k, v, {}, {}, (d_logit * x[8]).sum(at::IntArrayRef{0, 2}), d_logit.sum(at::IntArrayRef{0, 2}), {}, {}};
  }

  static ThreeTensors call(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                           const Tensor& counts, const Tensor& gain, const Tensor& bias, std::string_view quantization,
                           bool keep_contrast) {
    const Tensors results = apply(q, k, v, blocks, counts, gain, bias, quantization,
                                  keep_contrast || wants_gradient({q, k, v, gain, bias}));
    return {results[0], results[1], results[2]};
  }
};

void add_kernels(torch::Library& library) {
  library.impl("centroid", centroid);
  library.impl("centroid_backward", centroid_backward);
}

}  // namespace

Tensor attend_with_centroids(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing,
                             const Tensor& gain, const Tensor& bias, Quantization quantization) {
  return std::get<0>(centroid_operator().call(q, k, v, routing.blocks, routing.counts, gain, bias,
                                              quantization_name(quantization), /*keep_contrast=*/false));
}

TORCH_LIBRARY_FRAGMENT(sla2, library) {
  const std::vector<at::Tag> compiles = {at::Tag::pt2_compliant_tag};
  library.def(
      "centroid(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, Tensor gain, Tensor bias, "
      "str quantization, bool keep_contrast) -> (Tensor out, Tensor difference, Tensor margin)",
      compiles);
  library.def(
      "centroid_backward(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, Tensor gain, Tensor bias, "
      "Tensor difference, Tensor margin, Tensor grad) -> (Tensor, Tensor, Tensor, Tensor)",
      compiles);
}

TORCH_LIBRARY_IMPL(sla2, CompositeExplicitAutograd, library) { add_kernels(library); }

TORCH_LIBRARY_IMPL(sla2, Meta, library) { add_kernels(library); }

TORCH_LIBRARY_IMPL(sla2, Autograd, library) {
  library.impl("centroid", Centroid::call);
  library.impl("centroid_backward", torch::autograd::autogradNotImplementedFallback());
}

}  // namespace sla2::kernels
