#include "worker/engine/training/frozen_model.h"

#include "worker/engine/training/network.h"

namespace sla2::training {

struct FrozenModel::Weights {
  Weights(const model::DitSource& source, const Parallelism& parallelism)
      : mesh(parallelism.mesh()),
        parameters(parallelism.parameters(source.config, /*trained=*/false), parallelism.placement(mesh, source.take)) {
  }

  parallel::Mesh mesh;
  parallel::Parameters parameters;
};

FrozenModel::FrozenModel(const model::DitSource& weights, const Parallelism& parallelism)
    : config_(weights.config), device_(parallelism.device) {
  Parallelism together = parallelism;
  together.sharding = parallel::Sharding::kFull;
  together.sequence = together.shard_ranks = together.ranks.size();
  weights_ = std::make_shared<Weights>(weights, together);
}

parallel::Share FrozenModel::own_heads() const {
  return parallel::share_of(config_.heads, weights_->mesh.all.rank(), weights_->mesh.all.size());
}

model::Denoiser FrozenModel::denoiser(model::SelfAttention attention) const {
  parallel::Parameters& parameters = weights_->parameters;
  const auto network = std::make_shared<Network>(parameters, model::Dit(config_, parameters.tensors()),
                                                 std::move(attention), weights_->mesh.sequence);
  return {device_,
          [network, kept = weights_](const model::Conditions& input) { return network->forward(&input).prediction(); }};
}

model::Denoiser FrozenModel::routed(const std::optional<model::SparseSettings>& sparse) const {
  if (!sparse) return denoiser(model::full_attention());
  return denoiser(
      model::sparse_attention(model::on_device(sparse->router, device_), sparse->quantization, own_heads().first));
}

}  // namespace sla2::training
