#include "tests/worker/engine/device/strict/memory.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/CachingHostAllocator.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/CachingDeviceAllocator.h>
#include <unistd.h>

#include <bit>
#include <csignal>
#include <iostream>
#include <mutex>

#include "tests/worker/engine/device/strict/counts.h"
#include "tests/worker/engine/device/strict/streams.h"

namespace sla2::strict {
namespace {

// On x86-64, an address with these bits is a protection fault.
constexpr uint64_t kTag = 0x5D5D'0000'0000'0000;
constexpr uint64_t kTagBits = 0xFFFF'0000'0000'0000;
// What LibTorch rounds a GPU's blocks up to.
constexpr int64_t kGranule = 512;

uint64_t number_of(const void* address) { return reinterpret_cast<uint64_t>(address); }

struct Block {
  c10::DataPtr host;
  int64_t bytes;
  /// Absent for page-locked memory.
  std::optional<Uses> uses;
};

// By the host's addresses.
class Blocks {
 public:
  Block* add(Block block) {
    const std::scoped_lock lock(mutex_);
    const uint64_t start = number_of(block.host.get());
    return &blocks_.emplace(start, std::move(block)).first->second;
  }

  Block* holding(uint64_t address) {
    const std::scoped_lock lock(mutex_);
    auto found = blocks_.upper_bound(address);
    if (found == blocks_.begin()) return nullptr;
    --found;
    return address <= found->first + found->second.bytes ? &found->second : nullptr;
  }

  void remove(const Block& block) {
    const std::scoped_lock lock(mutex_);
    blocks_.erase(number_of(block.host.get()));
  }

 private:
  std::mutex mutex_;
  std::map<uint64_t, Block> blocks_;
};

Blocks& of_gpu = *new Blocks;
Blocks& pinned = *new Blocks;

int64_t granules_of(const Block& block) { return (block.bytes + kGranule - 1) / kGranule * kGranule; }
int64_t pages_of(const Block& block) { return static_cast<int64_t>(std::bit_ceil<uint64_t>(block.bytes)); }

void free_on_gpu(void* context) {
  const Block& block = *static_cast<Block*>(context);
  const std::optional<std::string> use = block.uses.value().unfinished();
  if (use && std::uncaught_exceptions() == 0) {
    std::cerr << "strict GPU: a tensor is freed before the wait for " << *use << ", which is on another stream\n";
    std::abort();
  }
  count_memory(-granules_of(block));
  of_gpu.remove(block);
}

struct GpuAllocator final : c10::DeviceAllocator {
  c10::DataPtr allocate(size_t bytes) override {
    c10::DataPtr host = c10::GetCPUAllocator()->allocate(bytes);
    if (bytes > 0) std::memset(host.get(), 0xFF, bytes);
    return adopt(std::move(host), bytes, current_gpu());
  }
  void copy_data(void* /*to*/, const void* /*from*/, size_t /*bytes*/) const override { TORCH_CHECK(false); }
  bool initialized() override { return true; }
  void emptyCache(c10::MempoolId_t /*pool*/) override { empty_cache(); }
  void recordStream(const c10::DataPtr& /*data*/, c10::Stream /*stream*/) override {
    TORCH_CHECK(false, "record_stream leaves the peak to chance; wait for the stream before the tensor is freed");
  }
  c10::CachingDeviceAllocator::DeviceStats getDeviceStats(c10::DeviceIndex /*index*/) override {
    c10::CachingDeviceAllocator::DeviceStats stats;
    stats.reserved_bytes.front().current = reserved_bytes();
    return stats;
  }
  void resetAccumulatedStats(c10::DeviceIndex /*index*/) override {}
  void resetPeakStats(c10::DeviceIndex /*index*/) override {}
};

struct PinnedAllocator final : at::HostAllocator {
  c10::DataPtr allocate(size_t bytes) override {
    count_gpu(current_gpu().index());
    Block* const block = pinned.add({c10::GetCPUAllocator()->allocate(bytes + 1), static_cast<int64_t>(bytes)});
    count_pinned(pages_of(*block));
    const auto release = [](void* context) {
      count_pinned(-pages_of(*static_cast<Block*>(context)));
      pinned.remove(*static_cast<Block*>(context));
    };
    return {block->host.get(), block, release, c10::kCPU};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
  bool record_event(void* /*data*/, void* /*context*/, c10::Stream /*stream*/) override { return true; }
  void empty_cache() override {}
  at::HostStats get_stats() override { return {}; }
  void reset_accumulated_stats() override {}
  void reset_peak_stats() override {}
};

void tell_of_host_access(int /*signal*/, siginfo_t* cause, void* /*context*/) {
  constexpr std::string_view kText = "strict GPU: the host has reached into a GPU's memory outside an operation\n";
  if (cause->si_code == SI_KERNEL && write(STDERR_FILENO, kText.data(), kText.size()) < 0) std::abort();
}

c10::Allocator* const kAllocator = [] {
  struct sigaction action{};
  action.sa_sigaction = tell_of_host_access;
  action.sa_flags = SA_SIGINFO + SA_RESETHAND;
  sigaction(SIGSEGV, &action, nullptr);
  at::setHostAllocator(c10::kCUDA, static_cast<PinnedAllocator*>(&pinned_allocator()));
  c10::SetAllocator(c10::kCUDA, new GpuAllocator);
  return c10::GetAllocator(c10::kCUDA);
}();

}  // namespace

c10::DataPtr adopt(c10::DataPtr host, size_t bytes, c10::Device gpu) {
  count_gpu(gpu.index());
  if (bytes == 0) return {nullptr, gpu};
  Block* const block = of_gpu.add({std::move(host), static_cast<int64_t>(bytes), Uses(current_stream(gpu))});
  count_memory(granules_of(*block));
  return {std::bit_cast<void*>(number_of(block->host.get()) | kTag), block, free_on_gpu, gpu};
}

c10::Storage adopt(const c10::Storage& host, c10::Device gpu) {
  return {c10::Storage::use_byte_size_t(), host.nbytes(), adopt(host.set_data_ptr({}), host.nbytes(), gpu), kAllocator,
          /*resizable=*/true};
}

c10::Storage on_host(const c10::Storage& gpu) {
  return {c10::Storage::use_byte_size_t(), gpu.nbytes(),
          c10::DataPtr(std::bit_cast<void*>(number_of(gpu.data()) & ~kTagBits), c10::kCPU), c10::GetCPUAllocator(),
          /*resizable=*/true};
}

at::Tensor laid_in(const c10::Storage& storage, const at::Tensor& like) {
  const c10::DispatchKey key = storage.device().is_cpu() ? c10::DispatchKey::CPU : c10::DispatchKey::CUDA;
  auto tensor = at::detail::make_tensor<c10::TensorImpl>(c10::Storage(storage), c10::DispatchKeySet(key), like.dtype());
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(like.sizes(), like.strides(), like.storage_offset());
  tensor._set_conj(like.is_conj());
  tensor._set_neg(like.is_neg());
  return tensor;
}

void note_use(const at::Tensor& tensor, c10::Stream stream, bool writes, const std::string& operation) {
  if (tensor.numel() == 0) return;
  const size_t needed =
      at::detail::computeStorageNbytes(tensor.sizes(), tensor.strides(), tensor.itemsize(), tensor.storage_offset());
  TORCH_CHECK(needed <= tensor.storage().nbytes(), operation, " has a tensor whose memory has been given up");
  static_cast<Block*>(tensor.storage().data_ptr().get_context())->uses.value().add(stream, writes, operation);
}

// Which arrays a kernel writes is not known here.
uint64_t for_emulator(uint64_t word, const std::string& kernel) {
  Block* const block = (word & kTagBits) == kTag ? of_gpu.holding(word & ~kTagBits) : nullptr;
  if (block == nullptr) return word;
  block->uses.value().add(current_stream(current_gpu()), /*writes=*/false, kernel);
  return word & ~kTagBits;
}

bool is_pinned(const void* address) { return pinned.holding(number_of(address)) != nullptr; }

c10::Allocator& pinned_allocator() {
  static auto* const allocator = new PinnedAllocator;
  return *allocator;
}

}  // namespace sla2::strict
