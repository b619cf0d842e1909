#pragma once

#include <string>

#include "model/wan/dit.h"
#include "worker/engine/data/dataset.h"
#include "worker/engine/training/randomness.h"

namespace sla2::training {

/// A clip part of the way to noise, as a batch of one.
struct NoisedClip : model::Conditions {
  std::string name;
  /// What the model should predict: the noise less the clean latents.
  at::Tensor velocity;
  /// In the run, over all steps and ranks, where an objective needs it.
  int64_t position = 0;

  /// In page-locked memory, from which a GPU copies while it computes.
  NoisedClip pinned() const;
  NoisedClip to(at::Device device) const;
};

/// How noise levels are spread. The default is that of Wan2.1's sampler, so that training spends its steps where
/// sampling does.
struct NoiseLevels {
  bool logit_normal = false;
  double shift = 5;
  /// The distribution is cut off at these.
  double least = 0;
  double most = 1;
  /// Of the logit, before the shift.
  double mean = 0;
  double width = 1;

  /// The share of noise at a quantile between 0 (clean) and 1 (noise).
  double sigma(double quantile) const;
};

/// On the device of the `clean` latents. Their timestep is not read.
NoisedClip add_noise(const model::Conditions& clean, double sigma, const Key& noise);
NoisedClip add_noise(const data::Sample& sample, double sigma, const Key& noise);

/// A stage's endless sequence of inputs. Positions count over all steps and ranks. Any thread may ask for one.
class Samples {
 public:
  virtual ~Samples() = default;

  virtual NoisedClip at(int64_t position) const = 0;
  /// Which of the dataset's training samples that comes from.
  virtual int64_t index_at(int64_t position) const = 0;
};

class TrainingClips final : public Samples {
 public:
  TrainingClips(data::Dataset dataset, const Key& key, const NoiseLevels& levels = {}, double caption_dropout = 0);

  const data::Dataset& dataset() const { return dataset_; }

  NoisedClip at(int64_t position) const override;
  int64_t index_at(int64_t position) const override { return order_.at(position); }

 private:
  data::Dataset dataset_;
  Key key_;
  EpochOrder order_;
  NoiseLevels levels_;
  double caption_dropout_;
};

/// A held-out clip at the `level`th of `levels` evenly spread timesteps. Every call gives it the same noise.
NoisedClip held_out_clip(const data::Dataset& dataset, uint64_t seed, int64_t index, int64_t level, int64_t levels,
                         const NoiseLevels& spread);

}  // namespace sla2::training
