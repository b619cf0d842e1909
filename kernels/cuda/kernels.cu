// The kernels for GPUs. No ATen here: nvcc takes minutes over its headers.

#include "kernels/cuda/device/catalog.h"
#include "kernels/cuda/device/gpu_entry.h"
#include "kernels/cuda/device/ptx.h"

namespace sla2::kernels::cuda {

const Kernels& gpu_kernels() {
  static const Kernels kernels = all_kernels<GpuEntry>();
  return kernels;
}

}  // namespace sla2::kernels::cuda
