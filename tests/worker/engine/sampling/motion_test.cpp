#include "worker/engine/sampling/motion.h"

#include <ATen/ATen.h>
#include <gtest/gtest.h>

namespace sla2::sample {
namespace {

// A smooth texture that moves by so many pixels a frame.
at::Tensor moving(double right, double down, int64_t height = 256, int64_t frames = 9) {
  const at::Tensor time = at::arange(frames, at::kFloat).view({-1, 1, 1});
  const at::Tensor x = at::arange(height * 3 / 2, at::kFloat) - right * time;
  const at::Tensor y = at::arange(height, at::kFloat).unsqueeze(1) - down * time;
  return at::stack({(0.11 * x + 0.023 * y).sin(), (0.097 * y - 0.031 * x).sin(), (0.043 * x + 0.059 * y).cos()});
}

v1::Motion measure(const at::Tensor& video) { return motion_of(video, flow_of(video)); }

TEST(Motion, IsThatOfAMovingTexture) {
  for (const auto& [right, down] : {std::pair(3.0, 0.0), {0.0, -2.0}, {-1.3, 2.6}, {0.3, 0.0}}) {
    const v1::Motion motion = measure(moving(right, down));
    EXPECT_NEAR(motion.right(), right, 0.1);
    EXPECT_NEAR(motion.down(), down, 0.1);
    EXPECT_NEAR(motion.speed(), std::hypot(right, down), 0.1);
  }
}

TEST(Motion, HalvesThatPartHaveSpeedButNoWay) {
  const v1::Motion motion = measure(at::cat({moving(2, 0).narrow(2, 0, 128), moving(-2, 0).narrow(2, 0, 128)}, 2));
  EXPECT_NEAR(motion.right(), 0, 0.1);
  EXPECT_NEAR(motion.speed(), 2, 0.1);
}

TEST(Motion, FlickerIsNoMotion) {
  const at::Tensor video = at::zeros({3, 9, 32, 48});
  video.slice(1, 1, {}, 2).fill_(0.5);
  EXPECT_EQ(measure(video).speed(), 0);
  EXPECT_DOUBLE_EQ(measure(video).flicker(), 0.25);
}

TEST(Motion, AgreementTellsTheSameWayFromOthers) {
  const at::Tensor left = flow_of(moving(-2, 0));
  const at::Tensor still = flow_of(moving(0, 0));
  EXPECT_DOUBLE_EQ(flow_agreement(left, left), 1);
  EXPECT_NEAR(flow_agreement(flow_of(moving(0, 2)), left), 0, 0.05);
  EXPECT_NEAR(flow_agreement(flow_of(moving(2, 0)), left), -1, 0.05);
  EXPECT_NEAR(flow_agreement(still, left), 0, 0.05);
  EXPECT_DOUBLE_EQ(flow_agreement(still, still), 1);
}

TEST(Motion, OfTheSmallestVideosIsFinite) {
  const at::Tensor picture = moving(1, 0, 16, 1);
  EXPECT_EQ(measure(picture).speed(), 0);
  EXPECT_EQ(flow_agreement(flow_of(picture), flow_of(picture)), 1);
  EXPECT_TRUE(flow_of(moving(1, 0, 16, 5)).isfinite().all().item<bool>());
}

}  // namespace
}  // namespace sla2::sample
