#include <ATen/ATen.h>
#include <gmock/gmock.h>

#include <cmath>
#include <set>

#include "worker/engine/training/adamw.h"
#include "worker/engine/training/flow_matching.h"
#include "worker/engine/training/prefetcher.h"
#include "worker/engine/training/randomness.h"

namespace sla2::training {
namespace {

const Key kKey(7, Purpose::kFinetune);

TEST(AdamWTest, FollowsItsDefinitionInFloat64) {
  const at::Tensor decayed = kKey[0].normal({5, 7});
  const at::Tensor plain = kKey[1].normal({3});
  at::Tensor expected = at::cat({decayed.flatten(), plain}).to(at::kDouble);
  const at::Tensor rates = at::cat({at::full({35}, 0.1), at::full({3}, 0.02)}).to(at::kDouble);
  const at::Tensor decays = at::cat({at::full({35}, 0.3), at::zeros({3})}).to(at::kDouble);
  at::Tensor mean = at::zeros_like(expected);
  at::Tensor variance = at::zeros_like(expected);
  AdamW optimizer({{{{"decayed", decayed}}, 0.1, 0.3}, {{{"plain", plain}}, 0.02, 0}, {}});

  for (int step = 1; step <= 6; ++step) {
    optimizer.zero_gradients();
    // Two passes, whose gradients must add.
    (decayed.sin().sum() + plain.sin().sum()).backward();
    (decayed.square().sum() + plain.square().sum()).backward();
    const at::Tensor gradient = expected.cos() + 2 * expected;
    EXPECT_NEAR(optimizer.squared_gradient_norm().sqrt().item<double>(), gradient.norm().item<double>(), 1e-4);

    const double schedule = 1.0 / step;
    optimizer.step(schedule);
    mean = 0.9 * mean + 0.1 * gradient;
    variance = 0.999 * variance + 0.001 * gradient.square();
    const at::Tensor update =
        mean / (1 - std::pow(0.9, step)) / ((variance / (1 - std::pow(0.999, step))).sqrt() + 1e-8);
    expected = expected - schedule * rates * (update + decays * expected);
  }
  EXPECT_LT((at::cat({decayed.flatten(), plain}) - expected).abs().max().item<double>(), 1e-5);
}

TEST(KeyTest, SeedsPurposesAndPlacesAreIndependent) {
  const std::vector<Key> keys{kKey[1][2], kKey[2][1], kKey[1][3], Key(8, Purpose::kFinetune)[1][2],
                              Key(7, Purpose::kPretrain)[1][2]};
  std::vector<at::Tensor> draws;
  draws.reserve(keys.size());
  for (const Key& key : keys) draws.push_back(key.normal({20000}));
  const at::Tensor stacked = at::stack(draws);
  EXPECT_LT((at::mm(stacked, stacked.t()) / 20000 - at::eye(5)).abs().max().item<double>(), 0.04);
  EXPECT_TRUE(keys[0].normal({20000}).equal(draws[0]));
}

TEST(EpochOrderTest, EachPassHasEveryItemOnceInANewOrder) {
  const EpochOrder order(kKey, 9);
  std::set<std::vector<int64_t>> passes;
  for (int64_t epoch = 0; epoch < 4; ++epoch) {
    std::vector<int64_t> pass;
    pass.reserve(9);
    for (int64_t index = 0; index < 9; ++index) pass.push_back(order.at(epoch * 9 + index));
    EXPECT_THAT(pass, ::testing::UnorderedElementsAre(0, 1, 2, 3, 4, 5, 6, 7, 8));
    // A resumed job starts in the middle.
    EXPECT_EQ(EpochOrder(kKey, 9).at(epoch * 9 + 4), pass[4]);
    passes.insert(pass);
  }
  EXPECT_EQ(passes.size(), 4);
}

TEST(FlowMatchingTest, MixesTheClipWithNoiseOnTheShiftedSchedule) {
  const data::Sample sample{"clip", kKey[0].normal({16, 2, 4, 4}), kKey[1].normal({3, 8})};
  const NoisedClip clip = add_noise(sample, NoiseLevels().sigma(0.5), kKey[2]);
  const at::Tensor noise = kKey[2].normal({1, 16, 2, 4, 4});
  const double sigma = 5.0 / 6;
  EXPECT_NEAR(clip.timesteps.item<double>(), 1000 * sigma, 1e-3);
  EXPECT_TRUE(clip.latents.allclose((1 - sigma) * sample.latents + sigma * noise, 0, 1e-6));
  EXPECT_TRUE(clip.velocity.allclose(noise - sample.latents));
}

TEST(FlowMatchingTest, LogitNormalLevelsAreTheSigmoidOfANormalQuantile) {
  // 84.13% of a standard normal lies below 1.
  const double level = 1 / (1 + std::exp(-1.0));
  EXPECT_NEAR((NoiseLevels{true, 1}.sigma(0.841344746)), level, 1e-8);
  EXPECT_NEAR((NoiseLevels{true, 3}.sigma(0.841344746)), 3 * level / (1 + 2 * level), 1e-8);
}

TEST(FlowMatchingTest, TheLogitHasItsMeanAndWidth) {
  const NoiseLevels levels{.logit_normal = true, .shift = 1, .mean = 1.5, .width = 1.6};
  EXPECT_NEAR(levels.sigma(0.5), 1 / (1 + std::exp(-1.5)), 1e-8);
  EXPECT_NEAR(levels.sigma(0.841344746), 1 / (1 + std::exp(-3.1)), 1e-8);
  NoiseLevels upper_half = levels;
  upper_half.least = levels.sigma(0.5);
  EXPECT_NEAR(upper_half.sigma(0.5), levels.sigma(0.75), 1e-9);
}

TEST(FlowMatchingTest, ARangeFarOutInATailIsKeptTo) {
  for (const double mean : {-10.0, 10.0}) {
    const NoiseLevels levels{.logit_normal = true, .least = 0.4, .most = 0.6, .mean = mean, .width = 0.01};
    EXPECT_NEAR(levels.sigma(0.3), 0.5, 0.1 + 1e-12);
  }
}

TEST(FlowMatchingTest, ARangeKeepsTheDistributionsShape) {
  for (const bool logit_normal : {false, true}) {
    const NoiseLevels whole{logit_normal, 3};
    const NoiseLevels part{logit_normal, 3, whole.sigma(0.2), whole.sigma(0.6)};
    for (const double quantile : {0.01, 0.5, 0.99})
      EXPECT_NEAR(part.sigma(quantile), whole.sigma(0.2 + 0.4 * quantile), 1e-9);
  }
}

TEST(PrefetcherTest, GivesWhatIsAskedForWhateverWasAnnounced) {
  std::atomic<int> reads = 0;
  {
    Prefetcher prefetcher(
        [&](int64_t position) {
          ++reads;
          const at::Tensor x = at::zeros({});
          return NoisedClip{{x, x, x}, std::to_string(position), x};
        },
        at::kCPU);
    EXPECT_EQ(prefetcher.take(0, 2).name, "0");
    EXPECT_EQ(prefetcher.take(2, 4).name, "2");
    EXPECT_EQ(prefetcher.take(5, 7).name, "5");
  }
  EXPECT_EQ(reads, 5);
}

}  // namespace
}  // namespace sla2::training
