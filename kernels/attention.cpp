// The operator as PyTorch sees it. sla2::attention is made of sla2::route and sla2::attend_output. Where a gradient is
// wanted, the latter becomes sla2::attend, which also gives the sparse branch's values, for sla2::attend_backward.
// torch.compile treats all four as opaque.

#include "kernels/attention.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "kernels/checks.h"
#include "kernels/dispatch.h"
#include "kernels/selection.h"

namespace sla2::kernels {
namespace {

using at::Tensor;
using TwoTensors = std::tuple<Tensor, Tensor>;
using FourTensors = std::tuple<Tensor, Tensor, Tensor, Tensor>;

// The Meta kernels, which give the shapes of the results.

TwoTensors route_shapes(const Tensor& q, const Tensor& k, const Tensor& proj_q, const Tensor& proj_k, double sparsity) {
  check_route_arguments(q, k, proj_q, proj_k, sparsity);
  const c10::SymInt rows = count_blocks(q.sym_size(2), kQueryBlock);
  const c10::SymInt keep = (count_blocks(q.sym_size(2), kKeyBlock) * kept_basis_points(sparsity) / kBasisPoints).max(1);
  const at::TensorOptions indices = q.options().dtype(at::kInt);
  return {at::empty_symint({q.sym_size(0), q.sym_size(1), rows, keep}, indices),
          at::empty_symint({q.sym_size(0), q.sym_size(1), rows}, indices)};
}

TwoTensors attend_shapes(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                         const Tensor& alpha_logit, std::string_view quantization) {
  check_attend_arguments(q, k, v, {blocks, counts}, alpha_logit);
  parse_quantization(quantization);
  return {empty_as(q), at::empty_symint(q.sym_sizes(), q.options().dtype(at::kFloat))};
}

Tensor output_shape(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                    const Tensor& alpha_logit, std::string_view quantization) {
  return std::get<0>(attend_shapes(q, k, v, blocks, counts, alpha_logit, quantization));
}

FourTensors backward_shapes(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                            const Tensor& counts, const Tensor& alpha_logit, const Tensor& sparse, const Tensor& grad) {
  check_attend_arguments(q, k, v, {blocks, counts}, alpha_logit);
  check_backward_arguments(q, sparse, grad);
  return {empty_as(q), empty_as(k), empty_as(v), empty_as(alpha_logit)};
}

// The kernels for real tensors.

TwoTensors route_values(const Tensor& q, const Tensor& k, const Tensor& proj_q, const Tensor& proj_k, double sparsity) {
  if (q.numel() == 0) return route_shapes(q, k, proj_q, proj_k, sparsity);
  check_route_arguments(q, k, proj_q, proj_k, sparsity);
  const int64_t keep = kept_blocks(key_blocks(q.size(2)), sparsity);
  const Tensor blocks = ActiveBackend(q)->route(q, k, proj_q, proj_k, keep);
  return {blocks, whole_routing(blocks).counts};
}

MixedOutput run_forward(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing,
                        const Tensor& alpha_logit, std::string_view quantization, bool keep_sparse) {
  check_attend_arguments(q, k, v, routing, alpha_logit);
  check_routing_entries(routing, q.size(2));
  const ActiveBackend backend(q);
  return backend->forward({q, k, v, backend->key_mean(k), routing}, alpha_logit, parse_quantization(quantization),
                          keep_sparse);
}

TwoTensors attend_values(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                         const Tensor& alpha_logit, std::string_view quantization) {
  if (q.numel() == 0) return attend_shapes(q, k, v, blocks, counts, alpha_logit, quantization);
  const MixedOutput result = run_forward(q, k, v, {blocks, counts}, alpha_logit, quantization, /*keep_sparse=*/true);
  return {result.out, result.sparse};
}

Tensor output_values(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                     const Tensor& alpha_logit, std::string_view quantization) {
  if (q.numel() == 0) return output_shape(q, k, v, blocks, counts, alpha_logit, quantization);
  return run_forward(q, k, v, {blocks, counts}, alpha_logit, quantization, /*keep_sparse=*/false).out;
}

FourTensors backward_values(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                            const Tensor& counts, const Tensor& alpha_logit, const Tensor& sparse, const Tensor& grad) {
  const Routing routing{blocks, counts};
  check_attend_arguments(q, k, v, routing, alpha_logit);
  check_backward_arguments(q, sparse, grad);
  if (q.numel() == 0) return {empty_as(q), empty_as(k), empty_as(v), empty_as(alpha_logit).zero_()};
  check_routing_entries(routing, q.size(2));
  const ActiveBackend backend(q);
  const Gradients d = backend->backward({q, k, v, backend->key_mean(k), routing}, sparse, alpha_logit, grad);
  return {d.q, d.k, d.v, d.alpha_logit};
}

const auto& attend_operator() {
  static const auto handle = find_operator<decltype(attend_values)>("sla2::attend");
  return handle;
}

const auto& output_operator() {
  static const auto handle = find_operator<decltype(output_values)>("sla2::attend_output");
  return handle;
}

struct Attend : torch::autograd::Function<Attend> {
  using Context = torch::autograd::AutogradContext;
  using Tensors = torch::autograd::variable_list;

  static Tensors forward(Context* context, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                         const Tensor& counts, const Tensor& alpha_logit, std::string_view quantization) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    const auto [out, sparse] = attend_operator().call(q, k, v, blocks, counts, alpha_logit, quantization);
    context->save_for_backward({q, k, v, blocks, counts, alpha_logit, sparse});
    context->mark_non_differentiable({sparse});
    // Otherwise autograd would fill a gradient for `sparse` with zeros.
    context->set_materialize_grads(false);
    return {out, sparse};
  }

  static Tensors backward(Context* context, const Tensors& grads) {
    static const auto handle = find_operator<decltype(backward_values)>("sla2::attend_backward");
    if (!grads[0].defined()) return {{}, {}, {}, {}, {}, {}, {}};
    const Tensors x = context->get_saved_variables();
    const auto [q, k, v, alpha_logit] = handle.call(x[0], x[1], x[2], x[3], x[4], x[5], x[6], grads[0]);
    return {q, k, v, {}, {}, alpha_logit, {}};
  }
};

TwoTensors attend_with_autograd(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                                const Tensor& counts, const Tensor& alpha_logit, std::string_view quantization) {
  const Attend::Tensors results = Attend::apply(q, k, v, blocks, counts, alpha_logit, quantization);
  return {results[0], results[1]};
}

/// The choice is made here, and not by the caller, so that a graph traced without gradients can still give them.
Tensor output_with_autograd(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                            const Tensor& counts, const Tensor& alpha_logit, std::string_view quantization) {
  if (wants_gradient({q, k, v, alpha_logit})) {
    return std::get<0>(attend_operator().call(q, k, v, blocks, counts, alpha_logit, quantization));
  }
  const at::AutoDispatchBelowADInplaceOrView below_autograd;
  return output_operator().call(q, k, v, blocks, counts, alpha_logit, quantization);
}

Tensor attention_by_name(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& proj_q, const Tensor& proj_k,
                         const Tensor& alpha_logit, double sparsity, std::string_view quantization) {
  return attention(q, k, v, proj_q, proj_k, alpha_logit, sparsity, parse_quantization(quantization));
}

}  // namespace

Routing route(const Tensor& q, const Tensor& k, const Tensor& proj_q, const Tensor& proj_k, double sparsity) {
  static const auto handle = find_operator<decltype(route_values)>("sla2::route");
  const auto [blocks, counts] = handle.call(q, k, proj_q, proj_k, sparsity);
  return {blocks, counts};
}

Tensor attend(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing, const Tensor& alpha_logit,
              Quantization quantization) {
  return output_operator().call(q, k, v, routing.blocks, routing.counts, alpha_logit, quantization_name(quantization));
}

Tensor attention(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& proj_q, const Tensor& proj_k,
                 const Tensor& alpha_logit, double sparsity, Quantization quantization) {
  return attend(q, k, v, route(q, k, proj_q, proj_k, sparsity), alpha_logit, quantization);
}

TORCH_LIBRARY(sla2, library) {
  const std::vector<at::Tag> compiles = {at::Tag::pt2_compliant_tag};
  library.def(
      "attention(Tensor q, Tensor k, Tensor v, Tensor proj_q, Tensor proj_k, Tensor alpha_logit, float sparsity, "
      "str quantization) -> Tensor",
      attention_by_name, compiles);
  library.def(
      "route(Tensor q, Tensor k, Tensor proj_q, Tensor proj_k, float sparsity) -> (Tensor blocks, Tensor counts)",
      compiles);
  library.def(
      "attend(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, Tensor alpha_logit, str quantization) "
      "-> (Tensor out, Tensor sparse)",
      compiles);
  library.def(
      "attend_output(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, Tensor alpha_logit, "
      "str quantization) -> Tensor",
      compiles);
  library.def(
      "attend_backward(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, Tensor alpha_logit, Tensor sparse, "
      "Tensor grad) -> (Tensor, Tensor, Tensor, Tensor)",
      compiles);
  library.def("kernel() -> str", [] { return kernel_name(); });
  library.def("kernel.on(Device device, int dim, ScalarType dtype) -> str",
              [](at::Device device, int64_t dim, at::ScalarType type) { return kernel_name(device, dim, type); });
}

TORCH_LIBRARY_IMPL(sla2, CompositeExplicitAutograd, library) {
  library.impl("route", route_values);
  library.impl("attend", attend_values);
  library.impl("attend_output", output_values);
  library.impl("attend_backward", backward_values);
}

TORCH_LIBRARY_IMPL(sla2, Meta, library) {
  library.impl("route", route_shapes);
  library.impl("attend", attend_shapes);
  library.impl("attend_output", output_shape);
  library.impl("attend_backward", backward_shapes);
}

TORCH_LIBRARY_IMPL(sla2, Autograd, library) {
  library.impl("attend", attend_with_autograd);
  library.impl("attend_output", output_with_autograd);
  // A routing is integers, and there is no second derivative. Asking for a gradient of either is an error.
  library.impl("route", torch::autograd::autogradNotImplementedFallback());
  library.impl("attend_backward", torch::autograd::autogradNotImplementedFallback());
}

}  // namespace sla2::kernels
