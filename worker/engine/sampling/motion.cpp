#include "worker/engine/sampling/motion.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <vector>

#include "base/activity.h"
#include "model/spec/geometry.h"

namespace sla2::sample {
namespace {

using at::Tensor;

// Pictures are matched at about this many pixels along their shorter side, which is cut into so many parts.
constexpr int64_t kSide = 128;
constexpr int64_t kParts = 4;
// The farthest shift that is tried, in those pixels.
constexpr int64_t kReach = 10;
constexpr int64_t kShifts = 2 * kReach + 1;
// A squared error that is noise. It settles a featureless part at rest.
constexpr double kNoise = 1e-4;
// The squared speed, in pixels a frame, below which a flow has no direction to agree in.
constexpr double kStill = 0.05 * 0.05;

// [shifts down, shifts across, rows, columns]: how ill each part of `from` matches `to` at each shift.
Tensor mismatches(const Tensor& from, const Tensor& to, at::IntArrayRef parts) {
  const auto padded = [](const Tensor& x) { return at::constant_pad_nd(x, {kReach, kReach, kReach, kReach}); };
  const Tensor target = padded(to);
  const Tensor inside = padded(at::ones_like(to.narrow(0, 0, 1)));
  std::vector<Tensor> errors;
  for (int64_t down = 0; down < kShifts; ++down) {
    for (int64_t across = 0; across < kShifts; ++across) {
      const auto shifted = [&](const Tensor& x) { return x.narrow(1, down, to.size(1)).narrow(2, across, to.size(2)); };
      const Tensor squares = (from - shifted(target)).square_().mean(0, true).mul_(shifted(inside));
      const Tensor overlap = at::adaptive_avg_pool2d(shifted(inside), parts);
      // A shift that takes most of a part out of the picture would match by chance.
      errors.push_back((at::adaptive_avg_pool2d(squares, parts) / overlap).masked_fill_(overlap.lt(0.4), 4));
    }
  }
  return at::cat(errors).unflatten(0, {kShifts, kShifts});
}

// The lowest point of the parabola through three errors, from the middle one's place.
Tensor between_shifts(const Tensor& before, const Tensor& best, const Tensor& after) {
  return ((before - after) / (2 * (before + after - 2 * best)).clamp_min(kNoise)).clamp(-0.5, 0.5);
}

// [2, rows, columns]
Tensor best_shifts(Tensor errors) {
  const Tensor offsets = (at::arange(kShifts, at::kFloat) - kReach) / kReach;
  const Tensor distances = (offsets.square().unsqueeze(1) + offsets.square()).view({kShifts, kShifts, 1, 1});
  // Of matches that are about as good, as along an edge or in a repeating pattern, the nearest wins.
  const Tensor place = ((errors + kNoise) * (1 + distances)).flatten(0, 1).argmin(0, /*keepdim=*/true);
  const Tensor down = place.floor_divide(kShifts);
  const Tensor across = place.remainder(kShifts);
  errors = errors.flatten(0, 1);
  const auto error_at = [&](int64_t below, int64_t right) {
    return errors.gather(0, (down + below).clamp(0, kShifts - 1) * kShifts + (across + right).clamp(0, kShifts - 1));
  };
  const Tensor best = error_at(0, 0);
  const Tensor fraction = at::cat(
      {between_shifts(error_at(0, -1), best, error_at(0, 1)), between_shifts(error_at(-1, 0), best, error_at(1, 0))});
  // An exact match lies on its shift, however lopsided the errors around it are.
  return at::cat({across, down}) - kReach + fraction * best.gt(kNoise);
}

}  // namespace

Tensor flow_of(const Tensor& video) {
  const int64_t shorter = std::min(video.size(2), video.size(3));
  const int64_t scale = std::max<int64_t>(1, shorter / kSide);
  const std::vector parts{video.size(2) * kParts / shorter, video.size(3) * kParts / shorter};
  const auto picture = [&](int64_t frame) { return at::avg_pool2d(video.select(1, frame), scale); };
  // Frames within a latent frame share their code, so they are compared a whole one apart.
  std::vector<Tensor> flows{at::empty({2, 0, parts[0], parts[1]}, at::kFloat)};
  for (int64_t frame = model::kTimeStride; frame < video.size(1); frame += model::kTimeStride) {
    flows.push_back(best_shifts(mismatches(picture(frame - model::kTimeStride), picture(frame), parts)).unsqueeze(1));
    note_work();
  }
  return at::cat(flows, 1) * scale / model::kTimeStride;
}

v1::Motion motion_of(const Tensor& video, const Tensor& flow) {
  v1::Motion motion;
  if (flow.numel() == 0) return motion;
  motion.set_speed(at::hypot(flow[0], flow[1]).mean().item<double>());
  motion.set_right(flow[0].mean().item<double>());
  motion.set_down(flow[1].mean().item<double>());
  double sum = 0;
  for (int64_t frame = 1; frame < video.size(1); ++frame) {
    sum += (video.select(1, frame) - video.select(1, frame - 1)).abs_().mean().item<double>() / 2;
  }
  motion.set_flicker(sum / static_cast<double>(video.size(1) - 1));
  return motion;
}

double flow_agreement(const Tensor& flow, const Tensor& reference) {
  if (flow.numel() == 0) return 1;
  const auto energy = [](const Tensor& x) { return x.square().sum(0).mean().item<double>(); };
  return 1 - energy(flow - reference) / (energy(flow) + energy(reference) + kStill);
}

}  // namespace sla2::sample
