#include "worker/engine/device/gpu.h"

#include <ATen/Context.h>
#include <ATen/DeviceAccelerator.h>
#include <c10/core/impl/VirtualGuardImpl.h>
#include <dlfcn.h>
#include <spdlog/spdlog.h>

#include <cstdlib>

namespace sla2::device {
namespace {

bool has_driver() { return dlopen("libcuda.so.1", RTLD_LAZY) != nullptr; }

void* gpu_module() {
  if (void* module = dlopen("libsla2_gpu.so", RTLD_LAZY | RTLD_GLOBAL)) return module;
  throw std::runtime_error(fmt::format("this sla2 cannot use GPUs ({}); build it where nvcc is installed", dlerror()));
}

}  // namespace

int open_gpus() {
  if (!has_driver()) return 0;
  try {
    gpu_module();
  } catch (const std::runtime_error& error) {
    spdlog::warn("{}", error.what());
    return 0;
  }
  return at::accelerator::deviceCount();
}

c10::Device use_gpu(int index) {
  gpu_module();
  if (const int count = static_cast<uint8_t>(at::accelerator::deviceCount()); index >= count) {
    throw std::runtime_error(fmt::format("GPU {} is wanted, but CUDA finds {} here{}", index, count,
                                         has_driver() ? "" : ": NVIDIA's driver, libcuda.so.1, is missing"));
  }
  // Otherwise cuBLAS and FlashAttention's backward pass add up in any order, and a resumed job would differ.
  setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8", /*replace=*/0);
  at::globalContext().setDeterministicAlgorithms(true, /*warn_only=*/false);
  at::globalContext().setDeterministicFillUninitializedMemory(false);
  at::globalContext().lazyInitDevice(at::kCUDA);
  const c10::Device device(at::kCUDA, static_cast<c10::DeviceIndex>(index));
  at::accelerator::setDeviceIndex(device.index());
  return device;
}

void* gpu_function(const char* name) {
  void* function = dlsym(gpu_module(), name);
  if (function == nullptr) throw std::runtime_error(fmt::format("libsla2_gpu.so is of another release: {}", dlerror()));
  return function;
}

void synchronize(c10::Device device) {
  if (device.is_cuda()) c10::impl::VirtualGuardImpl(device.type()).getStream(device).synchronize();
}

int64_t reserved_bytes(c10::Device device) {
  // The first entry is the sum over the allocator's pools.
  return at::accelerator::getDeviceStats(device.index()).reserved_bytes.front().current;
}

}  // namespace sla2::device
