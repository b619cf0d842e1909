#pragma once

#include "kernels/cuda/norms/launch.h"

namespace sla2::kernels::cuda::emulator {

/// The kernels of kernels/cuda/norms, compiled for the host.
const norms::NormKernels& norm_kernels();

}  // namespace sla2::kernels::cuda::emulator
