#include "kernels/norms/gelu.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/custom_function.h>

#include "kernels/cpu/backend.h"
#include "kernels/selection.h"

namespace sla2::kernels {
namespace {

using at::Tensor;

struct Gelu : torch::autograd::Function<Gelu> {
  using Context = torch::autograd::AutogradContext;
  using Tensors = torch::autograd::variable_list;

  struct Held : torch::CustomClassHolder {
    explicit Held(const cpu::Kernels& given) : kernels(given) {}
    const cpu::Kernels& kernels;
  };

  static Tensor forward(Context* context, const Tensor& x, const cpu::Kernels* kernels) {
    context->save_for_backward({x});
    context->saved_data["kernels"] = c10::IValue::make_capsule(c10::make_intrusive<Held>(*kernels));
    return run(*kernels, x, nullptr);
  }

  static Tensors backward(Context* context, const Tensors& upstream) {
    TORCH_CHECK(!at::GradMode::is_enabled(), "sla2's GELU has no second derivative");
    const auto held = c10::static_intrusive_pointer_cast<Held>(context->saved_data["kernels"].toCapsule());
    return {run(held->kernels, context->get_saved_variables()[0], upstream[0].contiguous().const_data_ptr()), {}};
  }

  static Tensor run(const cpu::Kernels& kernels, const Tensor& x, const void* grad) {
    return run(kernels, x, grad, at::empty(x.sizes(), x.options()));
  }

  static Tensor run(const cpu::Kernels& kernels, const Tensor& x, const void* grad, Tensor out) {
    cpu::Team team = cpu::all_threads(kernels);
    kernels.rows.gelu(team,
                      {cpu::element_of(x.scalar_type()), x.numel(), x.const_data_ptr(), grad, out.mutable_data_ptr()});
    return out;
  }
};

/// The processor's kernels, if their GELU agrees with ATen's in both passes.
const cpu::Kernels* checked_kernels() {
  const cpu::Kernels* kernels = processor_kernels();
  if (kernels == nullptr) return nullptr;
  const Tensor x = at::linspace(-6, 6, 101, at::kFloat);
  const Tensor grad = x.flip(0);
  constexpr double kTolerance = 1e-4;
  if (Gelu::run(*kernels, x, nullptr).allclose(at::gelu(x, "tanh"), kTolerance, kTolerance) &&
      Gelu::run(*kernels, x, grad.const_data_ptr())
          .allclose(at::gelu_backward(grad, x, "tanh"), kTolerance, kTolerance)) {
    return kernels;
  }
  TORCH_WARN("sla2: ATen's GELU is used, which is slower, because the tuned one failed its start-up check");
  return nullptr;
}

/// Null where ATen's GELU is to be used.
const cpu::Kernels* kernels_for(const Tensor& x) {
  if (!x.is_cpu() || at::promote_types(x.scalar_type(), at::kFloat) != at::kFloat) return nullptr;
  static const cpu::Kernels* const kernels = checked_kernels();
  return kernels;
}

}  // namespace

Tensor gelu(const cpu::Kernels& kernels, const Tensor& x) { return Gelu::apply(x.contiguous(), &kernels); }

Tensor gelu(const Tensor& x) {
  const cpu::Kernels* const kernels = kernels_for(x);
  return kernels != nullptr ? gelu(*kernels, x) : at::gelu(x, "tanh");
}

bool has_tuned_gelu(const Tensor& x) { return kernels_for(x) != nullptr; }

Tensor gelu_reusing(const Tensor& x) {
  const cpu::Kernels* const kernels = kernels_for(x);
  if (kernels == nullptr || x.requires_grad() || !x.is_contiguous()) return kernels::gelu(x);
  return Gelu::run(*kernels, x, nullptr, x);
}

}  // namespace sla2::kernels
