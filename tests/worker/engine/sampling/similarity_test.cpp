#include "worker/engine/sampling/similarity.h"

#include <ATen/ATen.h>
#include <gtest/gtest.h>

namespace sla2::sample {
namespace {

const at::Tensor kPlaces = at::arange(3 * 2 * 16 * 24, at::kDouble).view({3, 2, 16, 24});
const at::Tensor kVideo = 0.8 * (0.37 * kPlaces).sin();

// From scikit-image 0.26, with gaussian_weights=True and use_sample_covariance=False.
TEST(Similarity, IsThatOfScikitImage) {
  const at::Tensor other = 0.7 * kVideo + 0.2 * (kPlaces * kPlaces * 0.01).cos();
  EXPECT_NEAR(psnr(other, kVideo), 19.195260745562294, 1e-9);
  EXPECT_NEAR(ssim(other, kVideo), 0.9066247158737663, 1e-9);
}

TEST(Similarity, OfAVideoWithItselfIsFinite) {
  EXPECT_DOUBLE_EQ(psnr(kVideo, kVideo), 100);
  EXPECT_NEAR(ssim(kVideo, kVideo), 1, 1e-12);
}

}  // namespace
}  // namespace sla2::sample
