#pragma once

#include <filesystem>
#include <functional>
#include <memory>

#include "model/attention/router.h"
#include "worker/engine/training/flow_matching.h"
#include "worker/engine/training/frozen_model.h"

namespace sla2::calibration {

/// What one layer's self-attention receives.
struct LayerInput {
  int64_t layer;
  model::Grid grid;
  /// [heads, tokens, dim]
  at::Tensor q;
  at::Tensor k;
  at::Tensor v;
  /// Full attention's output. Only held-out inputs are sure to have it.
  at::Tensor full;
  /// A rank of a gang gets only a run of the layer's heads.
  int64_t first_head = 0;
};

using LayerVisitor = std::function<void(const LayerInput&)>;

/// What stage 1 learns from. Layers are handed over one at a time, because a whole input is too large to hold.
class Inputs {
 public:
  virtual ~Inputs() = default;

  /// The untrained router, in the shape that these inputs need and on their device.
  virtual model::Router initial_router(double sparsity, const model::Scheme& scheme) const = 0;
  virtual int64_t heads() const = 0;
  virtual at::Device device() const = 0;
  /// Training inputs are endless, and counted from 0.
  virtual void visit_training(int64_t position, const LayerVisitor& visit) = 0;
  virtual int64_t held_out_size() const = 0;
  virtual void visit_held_out(int64_t index, const LayerVisitor& visit) = 0;
};

/// The layers of a frozen model, with full attention, on clips noised to these levels.
std::unique_ptr<Inputs> model_inputs(training::FrozenModel model, data::Dataset dataset, uint64_t seed,
                                     int64_t held_out_inputs, const training::NoiseLevels& levels);

/// The recordings in a folder, of which the last by name are held out. Throws InputError if one is malformed.
std::unique_ptr<Inputs> recorded_inputs(const std::filesystem::path& folder, uint64_t seed, double holdout,
                                        at::Device device = at::kCPU);

}  // namespace sla2::calibration
