#pragma once

#include "kernels/cuda/module.h"
#include "tests/kernels/cuda/emulator/emulator.h"
#include "tests/kernels/harness.h"

namespace sla2::kernels::testing {

/// The CUDA kernels, on tensors in the processor's memory.
cuda::Gpu emulated_gpu(const cuda::emulator::Options& options = {});
SharedBackend emulated_backend(const cuda::emulator::Options& options = {});

}  // namespace sla2::kernels::testing
