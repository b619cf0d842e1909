#include "kernels/branches.h"

#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "kernels/checks.h"
#include "kernels/dispatch.h"

namespace sla2::kernels {
namespace {

using at::Tensor;
using TwoTensors = std::tuple<Tensor, Tensor>;
using ThreeTensors = std::tuple<Tensor, Tensor, Tensor>;
using Context = torch::autograd::AutogradContext;
using Tensors = torch::autograd::variable_list;

TwoTensors empty_results(const Tensor& q) {
  const at::TensorOptions floats = q.options().dtype(at::kFloat);
  return {at::empty_symint(q.sym_sizes(), floats), at::empty_symint(q.sym_sizes().slice(0, 3), floats)};
}

TwoTensors sparse(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                  std::string_view quantization) {
  const Routing routing{blocks, counts};
  check_sparse_arguments(q, k, v, routing);
  const Quantization mode = parse_quantization(quantization);
  if (has_no_values(q)) return empty_results(q);
  check_routing_entries(routing, q.size(2));
  const ActiveBackend backend(q);
  const SparseOutput out = backend->sparse({q, k, v, backend->key_mean(k), routing}, mode);
  return {out.values, out.log_sum_exp};
}

ThreeTensors sparse_backward(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                             const Tensor& counts, const Tensor& d_values, const Tensor& d_log_sum_exp) {
  const Routing routing{blocks, counts};
  check_sparse_arguments(q, k, v, routing);
  check_branch_gradients(q, d_values, d_log_sum_exp);
  if (has_no_values(q)) return {empty_as(q), empty_as(k), empty_as(v)};
  check_routing_entries(routing, q.size(2));
  const ActiveBackend backend(q);
  const Gradients d = backend->sparse_backward({q, k, v, backend->key_mean(k), routing}, {d_values, d_log_sum_exp});
  return {d.q, d.k, d.v};
}

TwoTensors biased(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& bias) {
  check_biased_arguments(q, k, v, bias);
  if (has_no_values(q)) return empty_results(q);
  const SparseOutput out = ActiveBackend(q)->biased({q, k, v, bias});
  return {out.values, out.log_sum_exp};
}

ThreeTensors biased_backward(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& bias,
                             const Tensor& d_values, const Tensor& d_log_sum_exp) {
  check_biased_arguments(q, k, v, bias);
  check_branch_gradients(q, d_values, d_log_sum_exp);
  if (has_no_values(q)) return {empty_as(q), empty_as(k), empty_as(v)};
  const Gradients d = ActiveBackend(q)->biased_backward({q, k, v, bias}, {d_values, d_log_sum_exp});
  return {d.q, d.k, d.v};
}

struct Sparse : torch::autograd::Function<Sparse> {
  static Tensors forward(Context* context, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks,
                         const Tensor& counts, std::string_view quantization) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    context->save_for_backward({q, k, v, blocks, counts});
    const SparseOutput out = sparse_branch(q, k, v, {blocks, counts}, parse_quantization(quantization));
    return {out.values, out.log_sum_exp};
  }

  static Tensors backward(Context* context, const Tensors& grads) {
    static const auto handle = find_operator<decltype(sparse_backward)>("sla2::sparse_backward");
    const Tensors x = context->get_saved_variables();
    const auto [q, k, v] = handle.call(x[0], x[1], x[2], x[3], x[4], grads[0], grads[1]);
    return {q, k, v, {}, {}, {}};
  }

  static TwoTensors call(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& blocks, const Tensor& counts,
                         std::string_view quantization) {
    const Tensors results = apply(q, k, v, blocks, counts, quantization);
    return {results[0], results[1]};
  }
};

struct Biased : torch::autograd::Function<Biased> {
  static Tensors forward(Context* context, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& bias) {
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    context->save_for_backward({q, k, v, bias});
    const SparseOutput out = biased_branch(q, k, v, bias);
    return {out.values, out.log_sum_exp};
  }

  static Tensors backward(Context* context, const Tensors& grads) {
    static const auto handle = find_operator<decltype(biased_backward)>("sla2::biased_backward");
    const Tensors x = context->get_saved_variables();
    const auto [q, k, v] = handle.call(x[0], x[1], x[2], x[3], grads[0], grads[1]);
    return {q, k, v, {}};
  }

  static TwoTensors call(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& bias) {
    const Tensors results = apply(q, k, v, bias);
    return {results[0], results[1]};
  }
};

void add_kernels(torch::Library& library) {
  library.impl("sparse", sparse);
  library.impl("sparse_backward", sparse_backward);
  library.impl("biased", biased);
  library.impl("biased_backward", biased_backward);
}

}  // namespace

SparseOutput sparse_branch(const Tensor& q, const Tensor& k, const Tensor& v, const Routing& routing,
                           Quantization quantization) {
  static const auto handle = find_operator<decltype(sparse)>("sla2::sparse");
  const auto [values, sums] = handle.call(q, k, v, routing.blocks, routing.counts, quantization_name(quantization));
  return {values, sums};
}

SparseOutput biased_branch(const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& bias) {
  static const auto handle = find_operator<decltype(biased)>("sla2::biased");
  const auto [values, sums] = handle.call(q, k, v, bias);
  return {values, sums};
}

TORCH_LIBRARY_FRAGMENT(sla2, library) {
  const std::vector<at::Tag> compiles = {at::Tag::pt2_compliant_tag};
  library.def(
      "sparse(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, str quantization) "
      "-> (Tensor values, Tensor log_sum_exp)",
      compiles);
  library.def(
      "sparse_backward(Tensor q, Tensor k, Tensor v, Tensor blocks, Tensor counts, Tensor d_values, "
      "Tensor d_log_sum_exp) -> (Tensor, Tensor, Tensor)",
      compiles);
  library.def("biased(Tensor q, Tensor k, Tensor v, Tensor bias) -> (Tensor values, Tensor log_sum_exp)", compiles);
  library.def(
      "biased_backward(Tensor q, Tensor k, Tensor v, Tensor bias, Tensor d_values, Tensor d_log_sum_exp) "
      "-> (Tensor, Tensor, Tensor)",
      compiles);
}

TORCH_LIBRARY_IMPL(sla2, CompositeExplicitAutograd, library) { add_kernels(library); }

TORCH_LIBRARY_IMPL(sla2, Meta, library) { add_kernels(library); }

TORCH_LIBRARY_IMPL(sla2, Autograd, library) {
  library.impl("sparse", Sparse::call);
  library.impl("biased", Biased::call);
  library.impl("sparse_backward", torch::autograd::autogradNotImplementedFallback());
  library.impl("biased_backward", torch::autograd::autogradNotImplementedFallback());
}

}  // namespace sla2::kernels
