// The fused norms for GPUs.

#include "kernels/cuda/device/ptx.h"
#include "kernels/cuda/norms/catalog.h"

namespace sla2::kernels::cuda::norms {

/// The two numbers are parameters so that they stand in the kernel's name, for whoever reads the built library.
template <class K, int kThreads, int kSharedBytes>
__global__ void __launch_bounds__(kThreads, K::kResidentBlocks)
    run_kernel(const __grid_constant__ typename K::Arguments arguments) {
  K::run(arguments);
}

template <class K>
struct GpuEntry {
  static auto address() { return reinterpret_cast<void (*)()>(&run_kernel<K, K::kThreads, K::kSharedBytes>); }
};

const NormKernels& gpu_kernels() {
  static const NormKernels kernels = all_kernels<GpuEntry>();
  return kernels;
}

}  // namespace sla2::kernels::cuda::norms
