#pragma once

#include <ATen/ATen.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <algorithm>

#include "kernels/selection.h"

// What the files that register operators with PyTorch share.

namespace sla2::kernels {

inline at::Tensor empty_as(const at::Tensor& x) { return at::empty_symint(x.sym_sizes(), x.options()); }

/// Whether only the shapes of the results are wanted.
inline bool has_no_values(const at::Tensor& q) { return q.is_meta() || q.numel() == 0; }

inline bool wants_gradient(at::TensorList inputs) {
  return at::GradMode::is_enabled() && std::ranges::any_of(inputs, &at::Tensor::requires_grad);
}

/// The back end for `q`, shielded from autocast, which would lower the precision of composed's products.
class ActiveBackend {
 public:
  explicit ActiveBackend(const at::Tensor& q) : backend_(select_backend(q.device(), q.size(3), q.scalar_type())) {}
  const Backend* operator->() const { return &backend_; }

 private:
  c10::impl::ExcludeDispatchKeyGuard no_autocast_{c10::autocast_dispatch_keyset};
  const Backend& backend_;
};

/// Calls go through the dispatcher, so that tracers, profilers and the meta device see them.
template <class Signature>
auto find_operator(const char* name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

}  // namespace sla2::kernels
