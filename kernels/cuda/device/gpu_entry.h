#pragma once

// What a catalog needs to make its kernels functions of a GPU. For nvcc alone.

namespace sla2::kernels::cuda {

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

}  // namespace sla2::kernels::cuda
