#pragma once

#include <c10/core/Device.h>

#include <memory>

#include "kernels/cpu/steps.h"
#include "kernels/cuda/backend.h"

namespace sla2::kernels::fused {

/// What one device does to rows between products: the fused norms, and rounding to bytes and back. Each runs after the
/// work that ATen has been given so far.
class RowKernels {
 public:
  virtual ~RowKernels() = default;

  virtual at::Device device() const = 0;

  virtual void run(const cuda::norms::AddNormArguments& arguments) const = 0;
  virtual void run(const cuda::norms::AddNormBackwardArguments& arguments) const = 0;
  virtual void run(const cuda::norms::HeadNormArguments& arguments) const = 0;
  virtual void run(const cuda::norms::HeadNormBackwardArguments& arguments) const = 0;
  virtual void run(const cuda::norms::RoundRowsArguments& arguments) const = 0;
  virtual void run(const cuda::norms::ScaleSumsArguments& arguments) const = 0;

  /// The kernels whose 8-bit products are faster here than ATen's, or null.
  virtual const cpu::Kernels* own_products() const { return nullptr; }
};

using SharedKernels = std::shared_ptr<const RowKernels>;

SharedKernels on_gpu(std::shared_ptr<const cuda::Launcher> launcher);
SharedKernels on_processor(const cpu::Kernels& kernels);

}  // namespace sla2::kernels::fused
