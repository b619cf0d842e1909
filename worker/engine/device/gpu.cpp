#include "worker/engine/device/gpu.h"

#include <ATen/Context.h>
#include <ATen/DeviceAccelerator.h>
#include <c10/core/impl/VirtualGuardImpl.h>
#include <dlfcn.h>
#include <fmt/core.h>

#include <cstdlib>

#include "base/error.h"
#include "base/nvidia_driver.h"
#include "worker/engine/device/module.h"

namespace sla2::device {
namespace {

bool has_driver() { return dlopen("libcuda.so.1", RTLD_LAZY) != nullptr; }

const Module& load_module() {
  // Sharding and sequence groups have collectives in flight together, which could otherwise wait for each other.
  setenv("NCCL_LAUNCH_ORDER_IMPLICIT", "1", /*replace=*/0);
  void* library = dlopen(is_strict() ? "libsla2_strict.so" : "libsla2_gpu.so", RTLD_LAZY | RTLD_GLOBAL);
  void* entry = library == nullptr ? nullptr : dlsym(library, "sla2_gpu_module");
  if (entry != nullptr) return *reinterpret_cast<decltype(&sla2_gpu_module)>(entry)();
  throw std::runtime_error(
      is_strict() ? fmt::format("SLA2_DEVICE=strict needs a build with the tests ({})", dlerror())
                  : fmt::format("this sla2 cannot use GPUs ({}); build it where nvcc is installed", dlerror()));
}

}  // namespace

const Module& gpu_module() {
  static const Module& module = load_module();
  return module;
}

bool is_strict() {
  const char* variable = std::getenv("SLA2_DEVICE");
  const std::string_view name = variable != nullptr ? variable : "";
  if (name.empty() || name == "strict") return !name.empty();
  throw InputError(fmt::format("SLA2_DEVICE is '{}', and its only value is strict; a job has the key device", name));
}

int open_gpus() {
  if (!is_strict() && !check_nvidia_driver()) return 0;
  try {
    return gpu_module().count_gpus();
  } catch (const std::runtime_error& error) {
    throw InputError(fmt::format("{}; {}", error.what(), kHowToUseProcessors));
  }
}

c10::Device use_gpu(int index) {
  if (const int count = open_gpus(); index >= count) {
    throw std::runtime_error(fmt::format("GPU {} is wanted, but CUDA finds {} here{}", index, count,
                                         has_driver() ? "" : ": NVIDIA's driver, libcuda.so.1, is missing"));
  }
  at::globalContext().lazyInitDevice(at::kCUDA);
  const c10::Device device(at::kCUDA, static_cast<c10::DeviceIndex>(index));
  at::accelerator::setDeviceIndex(device.index());
  return device;
}

std::string identity(c10::Device device) { return device.is_cuda() ? gpu_module().identity(device.index()) : ""; }

void set_deterministic(c10::Device device, bool deterministic) {
  if (!device.is_cuda()) return;
  at::globalContext().setDeterministicAlgorithms(deterministic, /*warn_only=*/false);
  at::globalContext().setDeterministicFillUninitializedMemory(false);
}

void synchronize(c10::Device device) {
  if (device.is_cuda()) c10::impl::VirtualGuardImpl(device.type()).getStream(device).synchronize();
}

int64_t reserved_bytes(c10::Device device) {
  // The first entry is the sum over the allocator's pools.
  return at::accelerator::getDeviceStats(device.index()).reserved_bytes.front().current;
}

void empty_caches(c10::Device device) {
  if (!device.is_cuda()) return;
  at::accelerator::emptyCache();
  at::accelerator::emptyHostCache();
}

Span::Span(c10::Device device, const std::string& name) : module_(device.is_cuda() ? &gpu_module() : nullptr) {
  if (module_ != nullptr) module_->begin_span(name);
}

Span::~Span() {
  if (module_ != nullptr) module_->end_span();
}

}  // namespace sla2::device
