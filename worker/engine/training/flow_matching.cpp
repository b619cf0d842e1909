#include "worker/engine/training/flow_matching.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <numbers>

#include "model/spec/sampler_settings.h"

namespace sla2::training {
namespace {

constexpr double kLastTimestep = 1000;

enum Branch : uint64_t { kOrder, kNoise, kQuantile, kDropout };

template <class Change>
NoisedClip with_each_tensor(const NoisedClip& clip, const Change& change) {
  return {{change(clip.latents),
           change(clip.timesteps),
           change(clip.text),
           {},
           clip.picture.defined() ? change(clip.picture) : at::Tensor()},
          clip.name,
          change(clip.velocity),
          clip.position};
}

}  // namespace

NoisedClip NoisedClip::pinned() const {
  return with_each_tensor(*this, [](const at::Tensor& tensor) { return tensor.pin_memory(); });
}

NoisedClip NoisedClip::to(at::Device device) const {
  return with_each_tensor(*this, [&](const at::Tensor& tensor) { return tensor.to(device, /*non_blocking=*/true); });
}

double NoiseLevels::sigma(double quantile) const {
  const auto quantile_of = [&](double sigma) {
    if (sigma <= 0 || sigma >= 1) return sigma;
    const double level = model::unshifted(sigma, shift);
    return logit_normal ? std::erfc((std::log(1 / level - 1) + mean) / width / std::numbers::sqrt2) / 2 : level;
  };
  quantile = quantile_of(least) + (quantile_of(most) - quantile_of(least)) * quantile;
  const double level =
      logit_normal
          ? (at::special_ndtri(at::scalar_tensor(quantile, at::kDouble)) * width + mean).sigmoid().item<double>()
          : quantile;
  // Far out in a tail, the range's quantiles round to 0 or 1.
  return std::clamp(model::shifted(level, shift), least, most);
}

NoisedClip add_noise(const model::Conditions& clean, double sigma, const Key& noise) {
  const at::Device device = clean.latents.device();
  NoisedClip clip{clean};
  clip.velocity = noise.normal(clean.latents.sizes()).to(device, /*non_blocking=*/true) - clean.latents;
  clip.latents = at::add(clean.latents, clip.velocity, sigma);
  clip.timesteps = at::full({1}, sigma * kLastTimestep, at::device(device).dtype(at::kFloat));
  // The model predicts the same there, which leaves that frame out of the loss.
  if (clip.holds_first_frame()) clip.velocity.select(2, 0).zero_();
  return clip;
}

NoisedClip add_noise(const data::Sample& sample, double sigma, const Key& noise) {
  const model::Conditions clean{.latents = sample.latents.unsqueeze(0),
                                .text = sample.text.unsqueeze(0).clone(),
                                .picture = sample.picture.defined() ? sample.picture.unsqueeze(0) : at::Tensor()};
  NoisedClip clip = add_noise(clean, sigma, noise);
  clip.name = sample.name;
  return clip;
}

TrainingClips::TrainingClips(data::Dataset dataset, const Key& key, const NoiseLevels& levels, double caption_dropout)
    : dataset_(std::move(dataset)),
      key_(key),
      order_(key[kOrder], dataset_.training_size()),
      levels_(levels),
      caption_dropout_(caption_dropout) {}

NoisedClip TrainingClips::at(int64_t position) const {
  data::Sample sample = dataset_.training(index_at(position));
  if (key_[kDropout][position].uniform() < caption_dropout_) sample.text = dataset_.empty_text();
  return add_noise(sample, levels_.sigma(key_[kQuantile].spread(position)), key_[kNoise][position]);
}

NoisedClip held_out_clip(const data::Dataset& dataset, uint64_t seed, int64_t index, int64_t level, int64_t levels,
                         const NoiseLevels& spread) {
  const double quantile = (static_cast<double>(level) + 0.5) / static_cast<double>(levels);
  return add_noise(dataset.held_out(index), spread.sigma(quantile), Key(seed, Purpose::kHeldOut)[index][level]);
}

}  // namespace sla2::training
