#include "kernels/cuda/module.h"

#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <cuda_runtime_api.h>

#include <stdexcept>

namespace sla2::kernels::cuda {
namespace {

constexpr int kLeastCapability = 80;

/// A kernel gets more shared memory than this only by asking for it, on each device.
constexpr int kSharedBytesUnasked = 48 * 1024;

class GpuLauncher final : public Launcher {
 public:
  explicit GpuLauncher(c10::DeviceIndex index) : index_(index) {}

  at::Device device() const override { return {at::kCUDA, index_}; }
  const Kernels& kernels() const override { return gpu_kernels(); }
  const norms::NormKernels& norm_kernels() const override { return norms::gpu_kernels(); }

  void launch(const KernelCode& kernel, int blocks, int threads, const void* arguments) const override {
    const c10::cuda::CUDAGuard guard(index_);
    const auto* function = reinterpret_cast<const void*>(kernel.entry);
    if (kernel.shared_bytes > kSharedBytesUnasked) {
      C10_CUDA_CHECK(cudaFuncSetAttribute(function, cudaFuncAttributeMaxDynamicSharedMemorySize, kernel.shared_bytes));
    }
    // The runtime copies the arguments before it returns.
    void* parameter = const_cast<void*>(arguments);
    C10_CUDA_CHECK(cudaLaunchKernel(function, dim3(blocks), dim3(threads), &parameter, kernel.shared_bytes,
                                    c10::cuda::getCurrentCUDAStream(index_)));
  }

 private:
  c10::DeviceIndex index_;
};

}  // namespace

extern "C" void sla2_describe_gpu(c10::DeviceIndex index, Gpu& gpu) {
  cudaDeviceProp properties{};
  if (const cudaError_t error = cudaGetDeviceProperties(&properties, index); error != cudaSuccess) {
    // Otherwise LibTorch would find the error after its next launch, and take it for its own.
    static_cast<void>(cudaGetLastError());
    throw std::runtime_error(std::string("the CUDA runtime says: ") + cudaGetErrorString(error));
  }
  const int capability = 10 * properties.major + properties.minor;
  if (capability < kLeastCapability) {
    throw std::runtime_error(c10::str(properties.name, " is sm_", capability, ", and they need sm_", kLeastCapability));
  }
  gpu = make_gpu(properties.name, capability, std::make_unique<GpuLauncher>(index));
}

}  // namespace sla2::kernels::cuda
