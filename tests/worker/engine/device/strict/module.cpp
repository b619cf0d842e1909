// The strict stand-in for a GPU. It takes the places of LibTorch's CUDA half, libsla2_gpu.so and libsla2_cuda.so, so
// its tensors are CUDA's to all other code. docs/gpu.md has its rules.

#include "kernels/cuda/module.h"

#include <ATen/detail/CUDAHooksInterface.h>

#include "kernels/cuda/backend.h"
#include "tests/kernels/cuda/emulator/emulator.h"
#include "tests/kernels/cuda/emulator/norm_kernels.h"
#include "tests/worker/engine/device/strict/counts.h"
#include "tests/worker/engine/device/strict/memory.h"
#include "tests/worker/engine/device/strict/nccl.h"
#include "tests/worker/engine/device/strict/streams.h"

namespace sla2::strict {
namespace {

namespace cuda = kernels::cuda;

struct Hooks final : at::CUDAHooksInterface {
  explicit Hooks(at::CUDAHooksArgs /*arguments*/) {}

  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasCUDA() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex /*index*/) const override { return true; }
  c10::DeviceIndex deviceCount() const override { return static_cast<c10::DeviceIndex>(gpu_count()); }
  int getNumGPUs() const override { return gpu_count(); }
  c10::DeviceIndex getCurrentDevice() const override { return current_gpu().index(); }
  bool isPinnedPtr(const void* address) const override { return is_pinned(address); }
  c10::Allocator* getPinnedMemoryAllocator() const override { return &pinned_allocator(); }
  c10::Allocator* getCUDADeviceAllocator() const override { return c10::GetAllocator(c10::kCUDA); }
};

const at::RegistererCUDAHooksRegistry kHooks("CUDAHooks", at::CUDAHooksRegistry(),
                                             at::RegistererCUDAHooksRegistry::DefaultCreator<Hooks>);

class EmulatedLauncher final : public cuda::Launcher {
 public:
  explicit EmulatedLauncher(c10::DeviceIndex index) : index_(index) {}

  at::Device device() const override { return {at::kCUDA, index_}; }
  const cuda::Kernels& kernels() const override { return cuda::emulator::kernels(); }
  const cuda::norms::NormKernels& norm_kernels() const override { return cuda::emulator::norm_kernels(); }

  void launch(const cuda::KernelCode& kernel, int blocks, int threads, const void* arguments) const override {
    const std::string name = "a kernel of sla2";
    count_launch(name);
    std::vector<uint64_t> words(kernel.argument_bytes / sizeof(uint64_t) + 1);
    std::memcpy(words.data(), arguments, kernel.argument_bytes);
    for (uint64_t& word : words) word = for_emulator(word, name);
    // The kernels' own tests look for races.
    cuda::emulator::launch(kernel, blocks, threads, words.data(), {.detect_races = false});
  }

 private:
  c10::DeviceIndex index_;
};

struct StrictModule final : device::Module {
  int count_gpus() const override { return gpu_count(); }
  std::string identity(int index) const override { return std::to_string(index); }
  c10::intrusive_ptr<c10d::Backend> make_nccl(const device::NcclRequest& request) const override {
    return make_checking_nccl(request);
  }
  void begin_span(const std::string& name) const override { strict::begin_span(name); }
  void end_span() const override { strict::end_span(); }
};

}  // namespace
}  // namespace sla2::strict

const sla2::device::Module* sla2_gpu_module() {
  static const sla2::strict::StrictModule module;
  return &module;
}

void sla2::kernels::cuda::sla2_describe_gpu(c10::DeviceIndex index, Gpu& gpu) {
  constexpr int kHopper = 90;
  gpu = make_gpu("the strict stand-in", kHopper, std::make_unique<strict::EmulatedLauncher>(index));
}
