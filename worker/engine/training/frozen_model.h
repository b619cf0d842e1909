#pragma once

#include <memory>
#include <optional>

#include "model/attention/router.h"
#include "model/wan/sampler.h"
#include "worker/engine/parallel/sequence.h"
#include "worker/engine/training/parallelism.h"

namespace sla2::training {

/// A model that only predicts. All ranks make the same calls, with the same inputs: each holds a share of the weights,
/// and works on a share of the tokens and the heads. Copies and denoisers share the weights, and keep them.
class FrozenModel {
 public:
  /// Of `parallelism`, only the ranks, the device, the type and offload_weights count.
  FrozenModel(const model::DitSource& weights, const Parallelism& parallelism);

  const model::DitConfig& config() const { return config_; }
  at::Device device() const { return device_; }
  parallel::Share own_heads() const;

  /// `attention` gets this rank's heads, unless it has none.
  model::Denoiser denoiser(model::SelfAttention attention) const;
  /// Without `sparse`, attention is full.
  model::Denoiser routed(const std::optional<model::SparseSettings>& sparse) const;

 private:
  struct Weights;

  model::DitConfig config_;
  at::Device device_;
  std::shared_ptr<Weights> weights_;
};

}  // namespace sla2::training
