#include "worker/engine/sampling/similarity.h"

#include <ATen/ATen.h>

#include <cmath>

#include "base/activity.h"

namespace sla2::sample {
namespace {

using at::Tensor;

// The mean of measure(x, y) over the frames, as float64 in 0..1. A whole video of those would take gigabytes.
double mean_over_frames(const Tensor& video, const Tensor& reference, const auto& measure) {
  TORCH_CHECK_VALUE(video.sizes() == reference.sizes(), "cannot compare videos of ", video.sizes(), " and ",
                    reference.sizes());
  double sum = 0;
  for (int64_t frame = 0; frame < video.size(1); ++frame) {
    const auto picture = [&](const Tensor& x) { return (x.select(1, frame).to(at::kDouble) + 1) / 2; };
    const Tensor values = measure(picture(video), picture(reference));
    sum += values.mean().item<double>();
    note_work();
  }
  return sum / static_cast<double>(video.size(1));
}

// Only where the whole window fits.
Tensor local_mean(const Tensor& x) {
  constexpr int64_t kWindow = 11;
  constexpr double kDeviation = 1.5;
  const Tensor weights =
      (((at::arange(kWindow, at::kDouble) - (kWindow - 1) / 2.0) / kDeviation).square() / -2).softmax(0);
  return x.unfold(2, kWindow, 1).matmul(weights).unfold(1, kWindow, 1).matmul(weights);
}

}  // namespace

double psnr(const Tensor& video, const Tensor& reference) {
  const double error =
      mean_over_frames(video, reference, [](const Tensor& x, const Tensor& y) { return (x - y).square(); });
  return -10 * std::log10(std::max(error, 1e-10));
}

double ssim(const Tensor& video, const Tensor& reference) {
  return mean_over_frames(video, reference, [](const Tensor& x, const Tensor& y) {
    constexpr double kLuminanceFloor = 0.01 * 0.01;
    constexpr double kContrastFloor = 0.03 * 0.03;
    const Tensor mean_x = local_mean(x);
    const Tensor mean_y = local_mean(y);
    const Tensor squares = mean_x.square() + mean_y.square();
    const Tensor products = mean_x * mean_y;
    return (2 * products + kLuminanceFloor) * (2 * (local_mean(x * y) - products) + kContrastFloor) /
           ((squares + kLuminanceFloor) * (local_mean(x.square() + y.square()) - squares + kContrastFloor));
  });
}

}  // namespace sla2::sample
