#include "worker/engine/device/tensor_memory.h"

#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/alloc_cpu.h>
#include <sys/mman.h>

#include <algorithm>
#include <list>
#include <mutex>
#include <unordered_map>

namespace sla2::device {
namespace {

constexpr size_t kPage = 4096;
constexpr size_t kHugePage = 1U << 21U;
constexpr size_t kLarge = 1U << 20U;
// Pages move between blocks in runs of this size, counted from each block's start. So a run never spans two of the
// system's mappings, which mremap would refuse.
constexpr size_t kRun = 2 * kHugePage;
// Each run that has moved may stay a mapping of its own, and Linux allows a process 65,530. This leaves half of them.
constexpr size_t kHighestPeakForMoves = 32'768 * kRun;

// Huge pages need an aligned start, and take 512 times fewer faults.
void* map_block(size_t bytes) {
  size_t space = bytes + kHugePage;
  void* const mapped = mmap(nullptr, space, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  TORCH_CHECK_WITH(OutOfMemoryError, mapped != MAP_FAILED, "the system refused another ", bytes >> 20U, " MiB");
  void* start = mapped;
  std::align(kHugePage, bytes, start, space);
  if (start != mapped) munmap(mapped, bytes + kHugePage - space);
  munmap(static_cast<char*>(start) + bytes, space - bytes);
  madvise(start, bytes, MADV_HUGEPAGE);
  return start;
}

class Blocks {
 public:
  void* take(size_t bytes) {
    const std::scoped_lock lock(mutex_);
    const auto fitting = std::ranges::find(spare_, bytes, &Block::bytes);
    const bool reuses = fitting != spare_.end();
    void* const start = reuses ? fitting->start : new_block(bytes);
    if (reuses) {
      spare_.erase(fitting);
      spare_bytes_ -= bytes;
    }
    in_use_[start] = bytes;
    used_bytes_ += bytes;
    peak_bytes_ = std::max(peak_bytes_, used_bytes_);
    return start;
  }

  // False if the block is not one of these.
  bool give_back(void* start) {
    if (reinterpret_cast<uintptr_t>(start) % kHugePage != 0) return false;
    const std::scoped_lock lock(mutex_);
    const auto block = in_use_.extract(start);
    if (!block) return false;
    spare_.push_front({start, block.mapped()});
    used_bytes_ -= block.mapped();
    spare_bytes_ += block.mapped();
    return true;
  }

 private:
  struct Block {
    void* start;
    size_t bytes;

    void drop_first(size_t count) {
      start = static_cast<char*>(start) + count;
      bytes -= count;
    }
  };

  // A new block has no pages yet. Spare ones that would raise the peak go before it counts, and to it where they fit:
  // moved pages need no faults and no clearing.
  void* new_block(size_t bytes) {
    const size_t peak = std::max(peak_bytes_, used_bytes_ + bytes);
    if (peak > kHighestPeakForMoves) moves_pages_ = false;
    void* start = map_block(bytes);
    Block unfilled{start, bytes};
    while (used_bytes_ + bytes + spare_bytes_ > peak) {
      Block& oldest = spare_.back();
      size_t gone = kRun;
      if (!moves_pages_ || std::min(oldest.bytes, unfilled.bytes) < kRun) {
        gone = oldest.bytes;
        munmap(oldest.start, gone);
      } else if (mremap(oldest.start, kRun, kRun, MREMAP_MAYMOVE | MREMAP_FIXED, unfilled.start) != MAP_FAILED) {
        unfilled.drop_first(kRun);
      } else {
        // The system may have unmapped the destination, and given it to another thread since. So that run is
        // abandoned, which must not happen often, and the block starts again elsewhere.
        moves_pages_ = false;
        munmap(start, bytes - unfilled.bytes);
        unfilled.drop_first(kRun);
        munmap(unfilled.start, unfilled.bytes);
        start = map_block(bytes);
        continue;
      }
      oldest.drop_first(gone);
      spare_bytes_ -= gone;
      if (oldest.bytes == 0) spare_.pop_back();
    }
    return start;
  }

  std::mutex mutex_;
  std::unordered_map<void*, size_t> in_use_;
  /// The last to be given back comes first.
  std::list<Block> spare_;
  size_t used_bytes_ = 0;
  size_t spare_bytes_ = 0;
  size_t peak_bytes_ = 0;
  bool moves_pages_ = true;
};

Blocks blocks;

void release(void* start) {
  if (!blocks.give_back(start)) c10::free_cpu(start);
}

struct ReusingAllocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    void* const start = bytes < kLarge ? c10::alloc_cpu(bytes) : blocks.take((bytes + kPage - 1) / kPage * kPage);
    return {start, start, release, c10::kCPU};
  }
  c10::DeleterFnPtr raw_deleter() const override { return release; }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};

}  // namespace

void reuse_tensor_memory() {
  static ReusingAllocator allocator;
  c10::SetCPUAllocator(&allocator, /*priority=*/1);
}

}  // namespace sla2::device
