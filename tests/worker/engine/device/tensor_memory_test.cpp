#include "worker/engine/device/tensor_memory.h"

#include <ATen/ATen.h>
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdarg>
#include <cstdlib>
#include <vector>

namespace {

bool refuses_moves = false;
int refused_moves = 0;
char* others_memory = nullptr;

}  // namespace

// Linux may unmap the destination and then fail. Here another thread is given that place at once.
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the system's names are reserved.
extern "C" [[gnu::visibility("default")]] void* mremap(void* from, size_t bytes, size_t new_bytes, int flags,
                                                       ...) noexcept {
  va_list rest;
  va_start(rest, flags);
  void* const to = (flags & MREMAP_FIXED) != 0 ? va_arg(rest, void*) : nullptr;
  va_end(rest);
  if (!refuses_moves || to == nullptr) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): the system returns an address as a number.
    return reinterpret_cast<void*>(syscall(SYS_mremap, from, bytes, new_bytes, flags, to));
  }
  ++refused_moves;
  others_memory =
      static_cast<char*>(mmap(to, new_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0));
  *others_memory = 'x';
  return MAP_FAILED;
}

namespace sla2::device {
namespace {

constexpr int64_t kMebibyte = 1 << 20;

int64_t resident_bytes(const at::Tensor& bytes) {
  const int64_t page = sysconf(_SC_PAGESIZE);
  std::vector<unsigned char> pages((bytes.numel() + page - 1) / page);
  EXPECT_EQ(mincore(bytes.data_ptr(), bytes.numel(), pages.data()), 0);
  return page * std::ranges::count_if(pages, [](unsigned char flags) { return (flags & 1U) != 0; });
}

TEST(TensorMemory, ATensorOfAnotherSizeTakesOverSparePages) {
  reuse_tensor_memory();
  // No other test holds as much, so this is the peak.
  at::ones({128 * kMebibyte}, at::kByte);
  {
    const at::Tensor first = at::empty({64 * kMebibyte}, at::kByte);
    const at::Tensor second = at::empty({64 * kMebibyte}, at::kByte);
    EXPECT_EQ(resident_bytes(first) + resident_bytes(second), 128 * kMebibyte);
  }
  EXPECT_EQ(resident_bytes(at::empty({128 * kMebibyte}, at::kByte)), 128 * kMebibyte);
}

TEST(TensorMemory, ARefusedMoveLeavesOthersMemoryAloneAndIsNotTriedAgain) {
  const auto allocate_twice = [] {
    reuse_tensor_memory();
    at::ones({16 * kMebibyte}, at::kByte);
    refuses_moves = true;
    at::ones({20 * kMebibyte}, at::kByte);
    at::ones({24 * kMebibyte}, at::kByte);
    std::_Exit(refused_moves == 1 && *others_memory == 'x' ? 0 : 1);
  };
  // In a process of its own, since the allocator remembers.
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  EXPECT_EXIT(allocate_twice(), testing::ExitedWithCode(0), "");
}

TEST(TensorMemory, TensorsKeepTheirValuesWhileOthersComeAndGo) {
  reuse_tensor_memory();
  std::array<at::Tensor, 4> held;
  for (int64_t turn = 0; turn < 100; ++turn) {
    // Places and sizes come in no simple order.
    const size_t place = turn * turn / 7 % held.size();
    const int64_t bytes = 1 + turn * turn * 7'654'321 % (20 * kMebibyte);
    held.at(place).reset();
    held.at(place) = at::full({bytes}, place, at::kByte);
    for (size_t i = 0; i < held.size(); ++i) {
      if (!held.at(i).defined()) continue;
      const auto [least, most] = held.at(i).aminmax();
      ASSERT_TRUE(least.item<int64_t>() == static_cast<int64_t>(i) && most.equal(least)) << "at turn " << turn;
    }
  }
}

}  // namespace
}  // namespace sla2::device
