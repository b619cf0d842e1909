#include "worker/engine/device/tensor_memory.h"

#include <ATen/ATen.h>
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <vector>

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
