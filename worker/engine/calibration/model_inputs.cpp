#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include "worker/engine/calibration/inputs.h"
#include "worker/engine/training/flow_matching.h"

namespace sla2::calibration {
namespace {

class ModelInputs final : public Inputs {
 public:
  ModelInputs(training::FrozenModel model, data::Dataset dataset, uint64_t seed, int64_t held_out_inputs,
              const training::NoiseLevels& levels)
      : model_(std::move(model)),
        clips_(std::move(dataset), training::Key(seed, training::Purpose::kCalibrate), levels),
        levels_(levels),
        seed_(seed),
        held_out_inputs_(held_out_inputs) {}

  model::Router initial_router(double sparsity, const model::Scheme& scheme) const override {
    const model::DitConfig& config = model_.config();
    const model::Grid grid = clips_.dataset().grid();
    return model::on_device(model::top_k_router(config.layers, config.heads, config.head_dim(), grid, sparsity, scheme),
                            model_.device());
  }

  int64_t heads() const override { return model_.config().heads; }
  at::Device device() const override { return model_.device(); }

  void visit_training(int64_t position, const LayerVisitor& visit) override {
    run(clips_.at(position), /*held_out=*/false, visit);
  }

  int64_t held_out_size() const override { return held_out_inputs_; }

  void visit_held_out(int64_t index, const LayerVisitor& visit) override {
    const data::Dataset& dataset = clips_.dataset();
    run(training::held_out_clip(dataset, seed_, index % dataset.held_out_size(), index, held_out_inputs_, levels_),
        /*held_out=*/true, visit);
  }

 private:
  void run(const training::NoisedClip& clip, bool held_out, const LayerVisitor& visit) const {
    const c10::NoGradGuard frozen;
    const auto observe = [&](int64_t layer, const model::Grid& grid, const at::Tensor& q, const at::Tensor& k,
                             const at::Tensor& v) {
      // Nothing reads what follows the last layer's attention.
      const bool needed = held_out || layer + 1 < model_.config().layers;
      const at::Tensor full = needed ? model::full_attention()(layer, grid, q, k, v) : at::Tensor();
      visit({layer, grid, q[0], k[0], v[0], needed ? full[0] : full, model_.own_heads().first});
      return needed ? full : v;
    };
    model_.denoiser(observe).velocity(clip.to(model_.device()));
  }

  training::FrozenModel model_;
  training::TrainingClips clips_;
  training::NoiseLevels levels_;
  uint64_t seed_;
  int64_t held_out_inputs_;
};

}  // namespace

std::unique_ptr<Inputs> model_inputs(training::FrozenModel model, data::Dataset dataset, uint64_t seed,
                                     int64_t held_out_inputs, const training::NoiseLevels& levels) {
  return std::make_unique<ModelInputs>(std::move(model), std::move(dataset), seed, held_out_inputs, levels);
}

}  // namespace sla2::calibration
