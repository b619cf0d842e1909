#include "kernels/linear/int8_linear.h"

#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include <chrono>

#include "kernels/dispatch.h"
#include "kernels/linear/int8_product.h"
#include "kernels/norms/gelu.h"

namespace sla2::kernels {
namespace {

using at::Tensor;
using Optional = std::optional<Tensor>;

// Beyond it, a sum of products of 127 could overflow 32 bits.
constexpr int64_t kMostInputs = 133'000;

Optional given(const Tensor& tensor) { return tensor.defined() ? Optional(tensor) : std::nullopt; }

void check(const Tensor& x, const Tensor& weight, const Optional& bias) {
  TORCH_CHECK_VALUE(x.dim() >= 1 && weight.dim() == 2 && x.sym_size(-1) == weight.sym_size(1),
                    "sla2.int8_linear: a weight of ", weight.sym_sizes(), " does not fit an input of ", x.sym_sizes());
  TORCH_CHECK_VALUE(weight.sym_size(1) >= 1 && weight.sym_size(1) <= kMostInputs, "sla2.int8_linear takes from 1 to ",
                    kMostInputs, " channels, not ", weight.sym_size(1));
  TORCH_CHECK_VALUE(!bias || (bias->dim() == 1 && bias->sym_size(0) == weight.sym_size(0)),
                    "sla2.int8_linear: the bias does not fit a weight of ", weight.sym_sizes());
  for (const Tensor& tensor : {x, weight, bias.value_or(x)}) {
    const at::ScalarType type = tensor.scalar_type();
    TORCH_CHECK_TYPE(type == at::kFloat || type == at::kBFloat16 || type == at::kHalf,
                     "sla2.int8_linear takes float32, bfloat16 or float16, not ", type);
    TORCH_CHECK_VALUE(tensor.device() == x.device(), "sla2.int8_linear: tensors on ", x.device(), " and on ",
                      tensor.device());
  }
}

c10::SymDimVector result_sizes(const Tensor& x, const Tensor& weight) {
  c10::SymDimVector sizes(x.sym_sizes().begin(), x.sym_sizes().end());
  sizes.back() = weight.sym_size(0);
  return sizes;
}

Tensor shape_only(const Tensor& x, const Tensor& weight, const Optional& bias) {
  check(x, weight, bias);
  return at::empty_symint(result_sizes(x, weight), x.options());
}

Tensor compute(const Tensor& x, const Tensor& weight, const Optional& bias) {
  check(x, weight, bias);
  const c10::OptionalDeviceGuard guard(x.device());
  const Tensor rows = x.reshape({-1, x.size(-1)});
  return int8::product(select_norm_kernels(x.device()).get(), rows, weight, bias.value_or(Tensor()))
      .view_symint(result_sizes(x, weight));
}

struct StraightThrough : torch::autograd::Function<StraightThrough> {
  using Context = torch::autograd::AutogradContext;
  using Tensors = torch::autograd::variable_list;

  static Tensor forward(Context* context, const Tensor& x, const Tensor& weight, const Optional& bias,
                        const Optional& multiplied) {
    static const auto forward = find_operator<decltype(compute)>("sla2::int8_linear");
    context->save_for_backward({weight.requires_grad() ? x : Tensor(), weight});
    context->saved_data["has_bias"] = bias.has_value();
    const at::AutoDispatchBelowADInplaceOrView below_autograd;
    return forward.call(x, multiplied.value_or(weight), bias);
  }

  static Tensors backward(Context* context, const Tensors& upstream) {
    const Tensors saved = context->get_saved_variables();
    const Tensor& grad = upstream[0];
    const Tensor rows = grad.reshape_symint({-1, grad.sym_size(-1)});
    Tensors gradients(4);
    if (context->needs_input_grad(0)) gradients[0] = grad.matmul(saved[1].to(grad.scalar_type()));
    if (context->needs_input_grad(1)) gradients[1] = rows.t().mm(saved[0].reshape_symint({-1, saved[0].sym_size(-1)}));
    if (context->saved_data["has_bias"].toBool() && context->needs_input_grad(2)) gradients[2] = rows.sum(0);
    return gradients;
  }
};

Tensor with_autograd(const Tensor& x, const Tensor& weight, const Optional& bias) {
  return StraightThrough::apply(x, weight, bias, std::nullopt);
}

// The least of a few tries.
double seconds_of(const std::function<Tensor()>& work, int tries) {
  double least = std::numeric_limits<double>::infinity();
  for (; tries > 0; --tries) {
    const auto start = std::chrono::steady_clock::now();
    // Reading a number waits for a GPU.
    work()[0][0].item<float>();
    least = std::min(least, std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }
  return least;
}

}  // namespace

Tensor int8_linear(const Tensor& x, const Tensor& weight, const Tensor& bias, const Tensor& multiplied) {
  return StraightThrough::apply(x, weight, given(bias), given(multiplied));
}

Tensor int8_feed_forward(const Tensor& x, const LinearWeights& widen, const LinearWeights& narrow) {
  const at::NoGradGuard no_gradients;
  const fused::SharedKernels kernels = select_norm_kernels(x.device());
  if (kernels == nullptr || kernels->own_products() == nullptr || !has_tuned_gelu(x))
    return int8_linear(gelu_reusing(int8_linear(x, widen.weight, widen.bias)), narrow.weight, narrow.bias);
  check(x, widen.weight, given(widen.bias));
  check(at::empty({0, widen.weight.size(0)}, x.options()), narrow.weight, given(narrow.bias));
  return int8::feed_forward(*kernels, x.reshape({-1, x.size(-1)}), widen, narrow)
      .view_symint(result_sizes(x, narrow.weight));
}

double int8_speed_up(at::Device device, at::ScalarType type, int64_t dim, int64_t ffn_dim, int64_t tokens) {
  const at::NoGradGuard no_gradients;
  // A GPU's speed depends on its numbers, through the power that they draw.
  const auto matrix = [&](int64_t rows, int64_t columns) {
    const at::TensorOptions options = at::device(device).dtype(at::kFloat);
    return at::outer(at::arange(rows, options).add_(1), at::arange(columns, options)).sin_().to(type);
  };
  double in_floats = 0;
  double in_bytes = 0;
  for (const auto& [inputs, outputs, layers] : {std::tuple{dim, dim, 6}, {dim, ffn_dim, 1}, {ffn_dim, dim, 1}}) {
    const Tensor x = matrix(tokens, inputs);
    const Tensor weight = matrix(outputs, inputs);
    const Tensor bias = at::ones({outputs}, x.options());
    const int tries = device.is_cpu() ? 2 : 5;
    in_floats += layers * seconds_of([&] { return at::linear(x, weight, bias); }, tries);
    in_bytes += layers * seconds_of([&] { return compute(x, weight, bias); }, tries);
  }
  return in_floats / in_bytes;
}

bool int8_is_faster(at::Device device, at::ScalarType type, int64_t dim, int64_t ffn_dim) {
  constexpr int64_t kLeastWidth = 512;
  constexpr double kClearly = 1.1;
  // Without kernels, ATen's product may be a plain loop, whose trial alone would take minutes.
  if (dim < kLeastWidth || select_norm_kernels(device) == nullptr) return false;
  return int8_speed_up(device, type, dim, ffn_dim, device.is_cpu() ? 1536 : 8192) >= kClearly;
}

TORCH_LIBRARY_FRAGMENT(sla2, library) {
  library.def("int8_linear(Tensor x, Tensor weight, Tensor? bias) -> Tensor", {at::Tag::pt2_compliant_tag});
  library.impl("int8_linear", torch::dispatch(c10::DispatchKey::CompositeExplicitAutograd, compute));
  library.impl("int8_linear", torch::dispatch(c10::DispatchKey::Meta, shape_only));
  library.impl("int8_linear", torch::dispatch(c10::DispatchKey::Autograd, with_autograd));
  library.def("int8_is_faster(Device device, ScalarType dtype, int dim, int ffn_dim) -> bool", int8_is_faster);
}

}  // namespace sla2::kernels
