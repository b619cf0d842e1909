#include "worker/engine/training/objectives/distribution_matching.h"

#include <c10/core/GradMode.h>

namespace sla2::training {
namespace {

constexpr double kLeastError = 1e-8;

enum Branch : uint64_t { kStep, kQuantile, kNoise };

}  // namespace

DistributionMatchingObjective::DistributionMatchingObjective(Network& student, Network& teacher, Guidance guidance,
                                                             model::Intervals intervals, Stretch stretch, Critic critic,
                                                             Key key)
    : student_(student),
      teacher_(teacher),
      guidance_(std::move(guidance)),
      intervals_(std::move(intervals)),
      stretch_(stretch),
      critic_(critic),
      key_(key) {}

Loss DistributionMatchingObjective::loss(const NoisedClip* start) {
  Loss loss;
  const at::Tensor video = aim(start, loss);
  const NoisedClip clip = start != nullptr ? noised(*start, video.detach()) : NoisedClip();
  const NoisedClip* input = start != nullptr ? &clip : nullptr;
  const at::Tensor real = teaches_ ? teacher_.guided(input, guidance_.negative, guidance_.strength) : at::Tensor();
  // One pass serves both: the critic has not yet learned from this sample when it judges it.
  const at::Tensor fake = loss.passes.emplace_back(critic_.network.forward(input)).prediction();
  if (start == nullptr) return loss;
  loss.value = velocity_error(fake, clip.velocity);
  if (!teaches_) return loss;
  // The paper's difference of clean videos over the teacher's error, from both of which the noise level cancels.
  const at::Tensor gradient = (real - fake.detach()) / (real - clip.velocity).abs().mean().clamp_min(kLeastError);
  loss.value = loss.value + ((video - video.detach()) * gradient).mean();
  return loss;
}

at::Tensor DistributionMatchingObjective::aim(const NoisedClip* start, Loss& loss) {
  const int64_t reach = intervals_.reach();
  const int64_t steps = (stretch_.end - stretch_.first) / reach;
  const int64_t chosen = stretch_.first + (start != nullptr ? key_[kStep][start->position].below(steps) * reach : 0);
  at::Tensor x = lead_in(start, intervals_, stretch_);
  // Other ranks may have further to go.
  for (int64_t first = stretch_.first; first + reach < stretch_.end; first += reach)
    x = take_longest_step(student_, first < chosen ? start : nullptr, x, intervals_, first);

  const c10::AutoGradMode with_tape(teaches_ && c10::GradMode::is_enabled());
  if (start == nullptr) return loss.passes.emplace_back(student_.forward(nullptr)).prediction();
  // The step's mean velocity, kept up to the end.
  const double sigma = intervals_.sigmas[chosen];
  std::vector<double> lengths = intervals_.lengths(chosen, chosen + reach);
  for (double& length : lengths) length *= sigma / (sigma - intervals_.sigmas[chosen + reach]);
  const model::Conditions input = on_the_way(*start, x, sigma, {lengths});
  return x + loss.passes.emplace_back(student_.forward(&input)).prediction();
}

NoisedClip DistributionMatchingObjective::noised(const NoisedClip& start, const at::Tensor& video) const {
  const model::Conditions clean{.latents = video, .text = start.text, .picture = start.picture};
  return add_noise(clean, critic_.levels.sigma(key_[kQuantile].spread(start.position)), key_[kNoise][start.position]);
}

}  // namespace sla2::training
