// The strict stand-in catches a mistake of each kind, and what the engine does on streams passes on it.

#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include <thread>

#include "model/wan/text_encoder.h"
#include "tests/worker/engine/device/strict/counts.h"
#include "tests/worker/engine/device/strict/memory.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/device/host_copy.h"
#include "worker/engine/device/peer_waits.h"
#include "worker/engine/parallel/mpi.h"

namespace sla2::strict {
namespace {

using ::testing::HasSubstr;

c10::Device gpu(c10::kCPU);
std::optional<parallel::MpiSession> mpi;
std::unique_ptr<parallel::Communicator> world;

// StrictRanks needs two processes of mpirun.
class Start : public ::testing::Environment {
  void SetUp() override {
    GTEST_FLAG_SET(death_test_style, "threadsafe");
    setenv("SLA2_DEVICE", "strict", /*replace=*/1);
    if (parallel::started_by_mpi()) mpi.emplace();
    gpu = device::use_gpu(mpi ? mpi->rank() : 1);
    if (mpi) world = mpi->connect(gpu);
  }
  void TearDown() override {
    if (mpi) mpi->finish();
  }
};

const auto* const kStart = ::testing::AddGlobalTestEnvironment(new Start);

auto is_refused(const char* words) { return ::testing::ThrowsMessage<c10::Error>(HasSubstr(words)); }
at::Tensor ones(at::IntArrayRef sizes, at::ScalarType type = at::kFloat) {
  return at::ones(sizes, at::device(gpu).dtype(type));
}

nlohmann::json counts_of(const std::function<void()>& work) {
  begin_span("test");
  work();
  return end_span();
}

TEST(StrictGpu, IsCudaAndComputesWithGradients) {
  const at::Tensor x = at::arange(6, at::kFloat).view({2, 3}).to(gpu).requires_grad_();
  EXPECT_TRUE(x.is_cuda());
  x.mm(x.t()).sum().backward();
  EXPECT_TRUE(x.grad().cpu().equal(at::tensor({6.F, 10.F, 14.F}).expand({2, 3})));
  EXPECT_TRUE(at::empty({3}, gpu).isnan().all().item<bool>());
}

TEST(StrictGpu, RefusesMixedDevices) {
  EXPECT_THAT([] { ones({2}) + at::ones({2}); }, is_refused("two devices"));
  EXPECT_THAT([] { at::cat({ones({2}), at::ones({2}, c10::Device(c10::kCUDA, 0))}); }, is_refused("two devices"));
  EXPECT_THAT([] { at::ones({}).add_(ones({})); }, is_refused("two devices"));
  EXPECT_EQ((ones({1}) + at::ones({})).item<float>(), 2);
}

TEST(StrictGpu, TheHostCannotReadItsMemory) {
  EXPECT_DEATH(std::cout << *ones({1}).const_data_ptr<float>(), "the host has reached into a GPU's memory");
}

TEST(StrictGpu, CountsLaunchesWaitsAndBytes) {
  const at::Tensor pinned = at::ones({1 << 15}).pin_memory();
  const nlohmann::json counts = counts_of([&] {
    const at::Tensor x = pinned.to(gpu, /*non_blocking=*/true);
    EXPECT_EQ((x + x).view({2, -1}).sum().item<float>(), 1 << 16);
    EXPECT_EQ(x.nonzero().size(0), 1 << 15);
    EXPECT_TRUE(at::ones({1 << 15}).to(gpu, /*non_blocking=*/true).is_cuda());
  });
  EXPECT_EQ(counts["launches"], 5);
  EXPECT_EQ(counts["host_waits_by_cause"],
            nlohmann::json({{"_local_scalar_dense", 1}, {"nonzero", 1}, {"copy to GPU", 1}}));
  EXPECT_EQ(counts["bytes_to_gpu"], 2 * pinned.nbytes());
  EXPECT_EQ(counts["peak_bytes"], 3 * pinned.nbytes());
}

TEST(StrictGpu, FindsWhatTwoStreamsLeaveUnordered) {
  const at::Tensor x = ones({4});
  const auto wait = device::run_beside(gpu, [&] { x.add_(1); });
  EXPECT_THAT([&] { x.sum(); }, is_refused("before the wait for add_"));
  wait();
  EXPECT_EQ(x.sum().item<float>(), 8);
  const auto free_early = [] {
    const at::Tensor y = ones({4});
    static_cast<void>(device::run_beside(gpu, [&] { y.add_(1); }));
  };
  EXPECT_DEATH(free_early(), "freed before the wait for add_");
}

TEST(Offloading, ATensorComesBackWithoutAWaitOrWastedPages) {
  const at::Tensor values = at::arange(7 << 20, at::kInt).view({7, -1});
  std::optional<device::Stash> stash;
  at::Tensor back = values.to(gpu);
  const nlohmann::json counts = counts_of([&] {
    stash.emplace(std::exchange(back, {}));
    stash->leave();
    EXPECT_EQ(counts_of([] {})["peak_bytes"], 0);
    stash->start_return();
    back = stash->take();
  });
  EXPECT_TRUE(back.cpu().equal(values));
  EXPECT_EQ(counts["host_waits"], 0);
  EXPECT_EQ(counts["peak_pinned_bytes"], values.nbytes());
}

TEST(Offloading, ATextEncoderTakesNoMoreThanItsShareOfTheGpu) {
  constexpr size_t kShare = 10'000'000;
  const auto encode = [](size_t gpu_bytes) {
    at::Tensor features;
    const nlohmann::json counts =
        counts_of([&] { features = model::TextEncoder("google/flan-t5-small", gpu, gpu_bytes).encode("A cat."); });
    return std::pair(features, counts["peak_bytes"].get<size_t>());
  };
  const auto [whole, whole_peak] = encode(model::kTextEncoderGpuBytes);
  const auto [streamed, streamed_peak] = encode(kShare);
  EXPECT_TRUE(streamed.equal(whole));
  EXPECT_GT(whole_peak, 10 * kShare);
  EXPECT_LT(streamed_peak, 2 * kShare);
}

TEST(StrictRanks, RefusesATensorThatNcclWould) {
  EXPECT_THAT([] { world->all_reduce(at::ones({2}, c10::Device(c10::kCUDA, 5))); }, is_refused("this rank's device"));
  EXPECT_THAT([] { world->start_all_gather(at::ones({4}), ones({2}))(); }, is_refused("this rank's device"));
  EXPECT_THAT([] { world->all_reduce(ones({2, 2}).t()); }, is_refused("not contiguous"));
  EXPECT_THAT([] { world->all_reduce(ones({2}, at::kShort)); }, is_refused("no type for Short"));
  EXPECT_THAT([] { world->start_all_gather(ones({4}), ones({2}, at::kBFloat16))(); }, is_refused("two types"));
}

TEST(StrictRanks, RefusesCallsThatDiffer) {
  const bool is_first = world->rank() == 0;
  EXPECT_THAT([&] { world->all_reduce(ones({is_first ? 2 : 3})); }, is_refused("calls differ"));
  EXPECT_THAT([&] { world->all_reduce(ones({2}, is_first ? at::kFloat : at::kInt)); }, is_refused("calls differ"));
  EXPECT_THAT([&] { is_first ? world->all_reduce(ones({2})) : world->broadcast(ones({2})); },
              is_refused("calls differ"));
}

TEST(StrictRanks, AnOutputIsNanAndOutOfBoundsUntilTheWait) {
  const at::Tensor whole = ones({4});
  const at::Tensor part = ones({2}) * (world->rank() + 2);
  const parallel::Wait wait = world->start_all_gather(whole, part);
  EXPECT_TRUE(on_host(whole).isnan().all().item<bool>());
  EXPECT_THAT([&] { whole.sum(); }, is_refused("before the wait for the all-gather"));
  EXPECT_THAT([&] { part.zero_(); }, is_refused("before the wait for the all-gather"));
  wait();
  EXPECT_TRUE(whole.cpu().equal(at::tensor({2.F, 2.F, 3.F, 3.F})));
}

TEST(StrictRanks, TwoCommunicatorsNeedOneOrderAndTheSettingThatKeepsIt) {
  const std::unique_ptr<parallel::Communicator> other = mpi->connect(gpu);
  other->all_reduce(ones({1}));
  const auto overlap = [&](parallel::Communicator& first, parallel::Communicator& second) {
    const parallel::Wait wait = first.start_all_reduce(ones({1}));
    try {
      second.all_reduce(ones({1}));
    } catch (const c10::Error&) {
      wait();
      throw;
    }
    wait();
  };
  overlap(*world, *other);
  EXPECT_THAT([&] { world->rank() == 0 ? overlap(*world, *other) : overlap(*other, *world); },
              is_refused("calls differ"));
  unsetenv("NCCL_LAUNCH_ORDER_IMPLICIT");
  EXPECT_THAT([&] { overlap(*world, *other); }, is_refused("two communicators"));
  world->barrier();
}

TEST(StrictRanks, TheRankThatIsHeldUpKnowsIt) {
  world->barrier();
  const double before = device::seconds_waited();
  std::atomic<bool> was_waiting = false;
  {
    const std::jthread onlooker([&](const std::stop_token& stop) {
      while (!stop.stop_requested() && !was_waiting) {
        std::this_thread::sleep_for(std::chrono::milliseconds(10));
        was_waiting = device::is_waiting_for_peers();
      }
    });
    if (world->rank() == 1) {
      std::this_thread::sleep_for(std::chrono::seconds(2));
      EXPECT_FALSE(was_waiting);
    }
    world->all_reduce(ones({1}));
  }
  EXPECT_TRUE(was_waiting || world->rank() == 1);
  EXPECT_EQ(device::seconds_waited() - before > 1, world->rank() == 0);
}

}  // namespace
}  // namespace sla2::strict
