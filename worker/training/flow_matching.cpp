#include "worker/training/flow_matching.h"

#include <ATen/ATen.h>

#include <cmath>
#include <numbers>

namespace sla2::training {
namespace {

// The sampler's default, so that training spends its steps where sampling does.
constexpr double kShift = 5;
constexpr double kLastTimestep = 1000;

enum Branch : uint64_t { kOrder, kNoise, kQuantile };

}  // namespace

NoisedClip add_noise(const data::Sample& sample, double quantile, const Key& noise) {
  const double sigma = kShift * quantile / (1 + (kShift - 1) * quantile);
  const at::Tensor clean = sample.latents.unsqueeze(0);
  const at::Tensor velocity = noise.normal(clean.sizes()) - clean;
  return {.name = sample.name,
          .latents = at::add(clean, velocity, sigma),
          .timesteps = at::full({1}, sigma * kLastTimestep, at::kFloat),
          .text = sample.text.unsqueeze(0).clone(),
          .velocity = velocity};
}

at::Tensor diffusion_loss(const model::Dit& dit, const NoisedClip& clip, const model::SelfAttention& attention) {
  return at::mse_loss(dit.forward(clip.latents, clip.timesteps, clip.text, attention), clip.velocity);
}

TrainingClips::TrainingClips(data::Dataset dataset, const Key& key)
    : dataset_(std::move(dataset)),
      order_(key[kOrder], dataset_.training_size()),
      noise_(key[kNoise]),
      first_quantile_(key[kQuantile].uniform()) {}

NoisedClip TrainingClips::at(int64_t position) {
  // Steps of the golden ratio are uniform, and spread any run of positions, such as a batch, over all timesteps.
  const double quantile = std::fmod(first_quantile_ + static_cast<double>(position) * std::numbers::phi, 1.0);
  return add_noise(dataset_.training(order_.at(position)), quantile, noise_[position]);
}

NoisedClip held_out_clip(const data::Dataset& dataset, uint64_t seed, int64_t index, int64_t level, int64_t levels) {
  const double quantile = (static_cast<double>(level) + 0.5) / static_cast<double>(levels);
  return add_noise(dataset.held_out(index), quantile, Key(seed, Purpose::kHeldOut)[index][level]);
}

}  // namespace sla2::training
