#include <c10/cuda/CUDAException.h>
#include <cuda_runtime_api.h>
#include <nvtx3/nvToolsExt.h>

#include <torch/csrc/distributed/c10d/ProcessGroupNCCL.hpp>

#include "worker/engine/device/module.h"

namespace sla2::device {
namespace {

class CudaModule final : public Module {
 public:
  // LibTorch's own count takes every error for a machine without GPUs.
  int count_gpus() const override {
    int count = 0;
    const cudaError_t error = cudaGetDeviceCount(&count);
    if (error == cudaSuccess) return count;
    static_cast<void>(cudaGetLastError());
    if (error == cudaErrorNoDevice || error == cudaErrorStubLibrary) return 0;
    throw std::runtime_error(std::string("CUDA cannot start: ") + cudaGetErrorString(error));
  }

  std::string identity(int index) const override {
    cudaDeviceProp properties{};
    C10_CUDA_CHECK(cudaGetDeviceProperties(&properties, index));
    return {std::begin(properties.uuid.bytes), std::end(properties.uuid.bytes)};
  }

  c10::intrusive_ptr<c10d::Backend> make_nccl(const NcclRequest& request) const override {
    // Its kernels then get onto a busy GPU, and overlap with the backward pass.
    const auto options = c10d::ProcessGroupNCCL::Options::create(/*is_high_priority_stream=*/true);
    options->timeout = request.timeout;
    auto backend = c10::make_intrusive<c10d::ProcessGroupNCCL>(request.store, request.rank, request.size, options);
    backend->setBoundDeviceId(request.device);
    return backend;
  }

  void begin_span(const std::string& name) const override { nvtxRangePushA(name.c_str()); }
  void end_span() const override { nvtxRangePop(); }
};

}  // namespace
}  // namespace sla2::device

const sla2::device::Module* sla2_gpu_module() {
  static const sla2::device::CudaModule module;
  return &module;
}
