#pragma once

#include <string>

#include "model/dit.h"
#include "worker/data/dataset.h"
#include "worker/training/randomness.h"

namespace sla2::training {

/// A clip part of the way to noise, as a batch of one.
struct NoisedClip {
  std::string name;
  at::Tensor latents;
  at::Tensor timesteps;
  at::Tensor text;
  /// What the model should predict: the noise less the clean latents.
  at::Tensor velocity;
};

/// `quantile`, from 0 (clean) to 1 (noise), is the place in the sampler's own shifted schedule.
NoisedClip add_noise(const data::Sample& sample, double quantile, const Key& noise);

/// The mean squared error of the predicted velocity.
at::Tensor diffusion_loss(const model::Dit& dit, const NoisedClip& clip, const model::SelfAttention& attention);

/// A stage's endless sequence of noised training clips.
class TrainingClips {
 public:
  TrainingClips(data::Dataset dataset, const Key& key);

  const data::Dataset& dataset() const { return dataset_; }

  /// The clip at a position, counted over all steps and ranks.
  NoisedClip at(int64_t position);
  std::string name_at(int64_t position) { return dataset_.training(order_.at(position)).name; }

 private:
  data::Dataset dataset_;
  EpochOrder order_;
  Key noise_;
  double first_quantile_;
};

/// A held-out clip at the `level`th of `levels` evenly spread timesteps. Every call gives it the same noise.
NoisedClip held_out_clip(const data::Dataset& dataset, uint64_t seed, int64_t index, int64_t level, int64_t levels);

}  // namespace sla2::training
