#pragma once

#include "kernels/cuda/backend.h"

// Backend::biased and Backend::biased_backward, on the CUDA kernels.

namespace sla2::kernels::cuda {

SparseOutput run_biased(const Launcher& launcher, const BiasedInputs& inputs);
Gradients run_biased_backward(const Launcher& launcher, const BiasedInputs& inputs, const SparseOutput& grad);

}  // namespace sla2::kernels::cuda
