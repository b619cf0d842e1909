#include "kernels/cpu/workspace.h"

#include <sys/mman.h>

#include <algorithm>
#include <new>

namespace sla2::kernels::cpu {
namespace {

constexpr size_t kCacheLine = 64;
constexpr size_t kHugePage = size_t{2} << 20U;

// AddressSanitizer sees the end of an array only if each has an allocation of its own.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kKeepsMemory = false;
#else
constexpr bool kKeepsMemory = true;
#endif

}  // namespace

void prefer_huge_pages(void* memory, size_t bytes) {
  if (std::align(kHugePage, kHugePage, memory, bytes) != nullptr) {
    madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
  }
}

Workspace& Workspace::of_this_thread() {
  thread_local Workspace workspace;
  return workspace;
}

Workspace::Block Workspace::allocate(size_t bytes) {
  void* memory = nullptr;
  if (posix_memalign(&memory, bytes < kHugePage ? kCacheLine : kHugePage, bytes) != 0) throw std::bad_alloc();
  prefer_huge_pages(memory, bytes);
  return Block(static_cast<std::byte*>(memory));
}

void* Workspace::take(size_t bytes) {
  if (kKeepsMemory && used_ == 0 && reserved_ < peak_) {
    reserved_ = 0;
    reserve_.reset();
    reserve_ = allocate(peak_);
    reserved_ = peak_;
  }
  const size_t end = used_ + (bytes + kCacheLine - 1) / kCacheLine * kCacheLine;
  void* memory = end <= reserved_ ? reserve_.get() + used_ : extras_.emplace_back(allocate(bytes)).get();
  used_ = end;
  peak_ = std::max(peak_, used_);
  return memory;
}

Workspace::Scope::Scope(Workspace& workspace)
    : workspace_(workspace), used_(workspace.used_), extras_(workspace.extras_.size()) {}

Workspace::Scope::~Scope() {
  workspace_.used_ = used_;
  workspace_.extras_.resize(extras_);
}

}  // namespace sla2::kernels::cpu
