#include "worker/engine/calibration/soft_top_k.h"

#include <ATen/ATen.h>

#include "kernels/routing.h"

namespace sla2::calibration {
namespace {

constexpr double kStraightThroughTemperature = 0.3;

at::Tensor bisect_shift(const at::Tensor& logits, int64_t keep) {
  // At this distance from the logits, every sigmoid has saturated.
  constexpr double kMargin = 30;
  constexpr int kHalvings = 48;
  at::Tensor low = -logits.amax(-1, true) - kMargin;
  at::Tensor width = logits.amax(-1, true) - logits.amin(-1, true) + 2 * kMargin;
  for (int halving = 0; halving < kHalvings; ++halving) {
    width = width / 2;
    const at::Tensor middle = low + width;
    low = at::where((logits + middle).sigmoid_().sum(-1, true) > keep, low, middle);
  }
  return low + width / 2;
}

}  // namespace

at::Tensor soft_top_k(const at::Tensor& scores, int64_t keep, double temperature) {
  if (keep >= scores.size(-1)) return at::ones_like(scores);
  const at::Tensor logits = scores / temperature;
  const at::Tensor shifted = logits.detach() + bisect_shift(logits.detach(), keep);
  // Holding a row's sum still, the shift falls by the mean change of the logits, weighted by the sigmoids' slopes.
  const at::Tensor slope = shifted.sigmoid() * (-shifted).sigmoid();
  const at::Tensor change = logits - logits.detach();
  const at::Tensor mean_change = (slope / slope.sum(-1, true).clamp_min(1e-30) * change).sum(-1, true);
  return (shifted + change - mean_change).sigmoid();
}

at::Tensor hard_top_k(const at::Tensor& scores, int64_t keep) {
  return at::zeros_like(scores).scatter_(-1, kernels::top_blocks(scores.detach(), keep), 1.0);
}

at::Tensor straight_through_top_k(const at::Tensor& scores, int64_t keep) {
  if (keep >= scores.size(-1)) return at::ones_like(scores);
  // The floor is for rows whose scores all tie.
  const at::Tensor deviation = scores.var(at::IntArrayRef{-1}, /*unbiased=*/true, true).clamp_min(1e-16).sqrt();
  const at::Tensor relaxed = soft_top_k(scores / deviation, keep, kStraightThroughTemperature);
  return hard_top_k(scores, keep) + (relaxed - relaxed.detach());
}

}  // namespace sla2::calibration
