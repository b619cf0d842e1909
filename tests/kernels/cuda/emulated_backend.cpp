#include "tests/kernels/cuda/emulated_backend.h"

#include <ATen/Context.h>
#include <c10/core/CPUAllocator.h>
#include <sys/mman.h>
#include <unistd.h>

#include "tests/kernels/cuda/emulator/norm_kernels.h"

namespace sla2::kernels::testing {
namespace {

namespace emulator = cuda::emulator;

class EmulatedLauncher final : public cuda::Launcher {
 public:
  explicit EmulatedLauncher(emulator::Options options) : options_(std::move(options)) {}

  at::Device device() const override { return at::kCPU; }
  const cuda::Kernels& kernels() const override { return emulator::kernels(); }
  const cuda::norms::NormKernels& norm_kernels() const override { return emulator::norm_kernels(); }

  void launch(const cuda::KernelCode& kernel, int blocks, int threads, const void* arguments) const override {
    emulator::launch(kernel, blocks, threads, arguments, options_);
  }

 private:
  emulator::Options options_;
};

/// Stands for global memory. A new tensor is full of NaN, and to reach past either end of its pages, or into a tensor
/// that was freed, is a crash. The tensor lies at the end of its pages, which is where a ragged block would overrun.
class GuardedAllocator final : public c10::Allocator {
 public:
  c10::DataPtr allocate(size_t bytes) override {
    const size_t page = sysconf(_SC_PAGESIZE);
    const auto round_up = [](size_t size, size_t unit) { return (size + unit - 1) / unit * unit; };
    const size_t usable = round_up(bytes, page);
    // NOLINTBEGIN(bugprone-signed-bitwise): the flags are signed in POSIX.
    void* start = mmap(nullptr, usable + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    TORCH_CHECK(start != MAP_FAILED, "no memory for ", bytes, " bytes");
    char* first = static_cast<char*>(start) + page;
    TORCH_CHECK(mprotect(first, usable, PROT_READ | PROT_WRITE) == 0);
    // NOLINTEND(bugprone-signed-bitwise)
    std::memset(first, 0xFF, usable);
    return {first + usable - round_up(bytes, c10::gAlignment), new Mapping{start, usable + 2 * page}, release,
            at::kCPU};
  }

  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }

 private:
  struct Mapping {
    void* start;
    size_t bytes;
  };

  static void release(void* context) {
    const std::unique_ptr<Mapping> mapping(static_cast<Mapping*>(context));
    munmap(mapping->start, mapping->bytes);
  }
};

const bool kMemoryIsGuarded = [] {
  static GuardedAllocator allocator;
  c10::SetCPUAllocator(&allocator, /*priority=*/1);
  // oneDNN needs an allocator that can free from the address alone.
  at::globalContext().setUserEnabledMkldnn(false);
  return true;
}();

}  // namespace

cuda::Gpu emulated_gpu(const emulator::Options& options) {
  return cuda::make_gpu("the emulator", options.has_fp8 ? 89 : 80, std::make_unique<EmulatedLauncher>(options));
}

SharedBackend emulated_backend(const emulator::Options& options) { return emulated_gpu(options).backend; }

/// Between them the two cover both types, both ways to FP8, and heads that go through the linear branch together and
/// one by one.
std::vector<Subject> subjects_under_test() {
  auto ampere = std::make_unique<EmulatedLauncher>(emulator::Options{.has_fp8 = false});
  return {{"sm_89_in_bfloat16", emulated_backend(), at::kBFloat16},
          {"sm_80_in_float16", cuda::make_backend("cuda", std::move(ampere), /*state_bytes=*/1), at::kHalf}};
}

}  // namespace sla2::kernels::testing
