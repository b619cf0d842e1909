// The fused norms for GPUs.

#include "kernels/cuda/device/gpu_entry.h"
#include "kernels/cuda/device/ptx.h"
#include "kernels/cuda/norms/catalog.h"

namespace sla2::kernels::cuda::norms {

const NormKernels& gpu_kernels() {
  static const NormKernels kernels = all_kernels<GpuEntry>();
  return kernels;
}

}  // namespace sla2::kernels::cuda::norms
