#pragma once

#include <c10/core/Device.h>

#include <memory>

#include "kernels/cpu/steps.h"
#include "kernels/cuda/backend.h"

namespace sla2::kernels::fused {

/// The fused norms of one device. Each runs after the work that ATen has been given so far.
class RowKernels {
 public:
  virtual ~RowKernels() = default;

  virtual at::Device device() const = 0;

  virtual void run(const cuda::norms::AddNormArguments& arguments) const = 0;
  virtual void run(const cuda::norms::AddNormBackwardArguments& arguments) const = 0;
  virtual void run(const cuda::norms::HeadNormArguments& arguments) const = 0;
  virtual void run(const cuda::norms::HeadNormBackwardArguments& arguments) const = 0;
};

using SharedKernels = std::shared_ptr<const RowKernels>;

SharedKernels on_gpu(std::shared_ptr<const cuda::Launcher> launcher);
SharedKernels on_processor(const cpu::Kernels& kernels);

}  // namespace sla2::kernels::fused
