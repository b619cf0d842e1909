// The emulator's own checks, on small kernels that are wrong on purpose.

#include "tests/kernels/cuda/emulator/emulator.h"

#include <c10/util/Float8_e4m3fn.h>
#include <gmock/gmock.h>

#include "kernels/cuda/device/numbers.h"

namespace sla2::kernels::cuda::emulator {
namespace {

void expect_fault(const char* message, const std::function<void()>& code, const Options& options = {}) {
  EXPECT_THAT([&] { run_block(2 * kLanes, 512, code, options); },
              ::testing::ThrowsMessage<Fault>(::testing::HasSubstr(message)));
}

Shared own_word() { return 4 * thread_index(); }

alignas(16) constexpr std::array<float, 8> kOnes = {1, 1, 1, 1, 1, 1, 1, 1};

TEST(Emulator, RefusesWhatAGpuLeavesUndefined) {
  expect_fault("never written", [] { load_shared(0); });
  expect_fault("another thread uses", [] { store_shared(0, 1); });
  expect_fault("outside shared memory", [] { store_shared(512, 1); });
  expect_fault("misaligned in shared memory", [] { store_shared_pair(4, {}); });
  expect_fault("global memory is misaligned", [] { load_pair(&kOnes[1]); });
  expect_fault("global memory is misaligned", [] { copy_async(0, &kOnes[2], true); });
  expect_fault("no FP8 instructions", [] { pack_e4m3(0, 0); }, {.has_fp8 = false});
  expect_fault("whole thread block", [] {
    if (thread_index() < kLanes) barrier();
  });
  expect_fault("whole warp", [] {
    if (thread_index() != 7) ballot(true);
  });
  expect_fault("ends before its copies", [] {
    if (thread_index() == 0) copy_async(0, kOnes.data(), true);
  });
}

TEST(Emulator, CompletesACopyOnlyAtItsWait) {
  Pair seen{};
  const auto code = [&] {
    if (thread_index() != 0) return;
    store_shared(0, 5);
    copy_async(0, kOnes.data(), true);
    seen[0] = load_shared(0);
    wait_for_copies();
    seen[1] = load_shared(0);
  };
  expect_fault("a copy is still writing", code);
  run_block(kLanes, 16, code, {.detect_races = false});
  EXPECT_THAT(seen, ::testing::ElementsAre(::testing::IsNan(), 1));
}

TEST(Emulator, VariesTheOrderOfWarps) {
  std::set<int> firsts;
  for (int run = 0; run < 100; ++run) {
    std::vector<int> order;
    run_block(4 * kLanes, 0, [&] { order.push_back(thread_index() / kLanes); });
    firsts.insert(order.front());
  }
  EXPECT_EQ(firsts.size(), 4);
}

TEST(Emulator, FindsBankConflicts) {
  const Options options{.refuse_bank_conflicts = true};
  expect_fault("bank conflict", [] { store_shared(2 * own_word(), 1); }, options);
  EXPECT_NO_THROW(run_block(2 * kLanes, 512, [] { store_shared_pair(2 * own_word(), {}); }, options));
}

TEST(Emulator, CountsDistinctBytesAndProducts) {
  alignas(16) static std::array<float, 2 * kLanes> out;
  const auto code = [](const void* /*arguments*/) {
    // Every thread of both blocks reads the same 8 + 16 bytes, of which 4 twice, and the blocks write the same 256.
    load_pair(kOnes.data());
    copy_async(16 * thread_index(), &kOnes[4], true);
    copy_async(16 * (2 * kLanes + thread_index()), kOnes.data(), false);
    wait_for_copies();
    store_number(&out[thread_index()], load_number(&kOnes[1]));
    FragmentD<float> sums{};
    mma_bfloat16(sums, {}, {});
    mma_float16(sums, {}, {});
    FragmentD<Word> integers{};
    mma_int8(integers, {}, {});
  };
  std::vector<Counts> counts;
  launch({reinterpret_cast<void (*)()>(+code), 2 * kLanes, 2048}, 2, 2 * kLanes, nullptr, {.counts = &counts});
  ASSERT_EQ(counts.size(), 1);
  EXPECT_EQ(counts[0].bytes, 24 + 256);
  EXPECT_EQ(counts[0].block_bytes, 2 * (24 + 256));
  // Four warps, and products of 16 by 8 with 16 or 32 terms.
  constexpr int64_t kPerTerm = int64_t{4} * 2 * 16 * 8;
  const std::map<std::string, int64_t> expected = {{"16-bit", 2 * (16 * kPerTerm)}, {"8-bit", 32 * kPerTerm}};
  EXPECT_EQ(counts[0].operations, expected);
}

TEST(Numbers, RoundToE4m3AsLibTorchDoes) {
  // Every number with 8 bits of precision, which includes all ties, and the floats on either side of it.
  for (Word upper = 0; from_bits(upper << 16U) < 448; ++upper) {
    for (const Word lower : {0x0000U, 0x0001U, 0xFFFFU}) {
      for (const Word sign : {0U, kSignBit}) {
        const float x = from_bits(sign | upper << 16U | lower);
        ASSERT_EQ(e4m3_code(x), c10::Float8_e4m3fn(x).x) << x;
      }
    }
  }
}

TEST(Numbers, SplitIntoTwoPartsThatHoldAnyFloat16) {
  for (Word bits = 0; bits < 0x7C00; ++bits) {
    const Pair x = unpack_float16(bits | (bits | 0x8000U) << 16U);
    const auto parts = split_for_bfloat16(x);
    const Pair upper = unpack(Element::kBFloat16, parts[0]);
    const Pair lower = unpack(Element::kBFloat16, parts[1]);
    ASSERT_EQ((Pair{upper[0] + lower[0], upper[1] + lower[1]}), x);
  }
}

}  // namespace
}  // namespace sla2::kernels::cuda::emulator
