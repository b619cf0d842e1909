#pragma once

#include <memory>

#include "kernels/backend.h"
#include "kernels/cuda/launch.h"
#include "kernels/cuda/norms/launch.h"

namespace sla2::kernels::cuda {

/// What runs the kernels: one GPU, or the tests' emulator.
class Launcher {
 public:
  virtual ~Launcher() = default;

  /// Where the kernels' arrays must be.
  virtual at::Device device() const = 0;

  virtual const Kernels& kernels() const = 0;
  virtual const norms::NormKernels& norm_kernels() const = 0;

  /// Runs the kernel after the work that ATen has been given so far, and need not wait for it.
  virtual void launch(const KernelCode& kernel, int blocks, int threads, const void* arguments) const = 0;
};

/// The linear branch takes as many heads at a time as have their states in `state_bytes`, and at least one.
std::unique_ptr<Backend> make_backend(std::string name, std::unique_ptr<const Launcher> launcher,
                                      Index state_bytes = Index{256} * 1024 * 1024);

}  // namespace sla2::kernels::cuda
