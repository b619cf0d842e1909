#pragma once

#include "model/attention/router.h"
#include "sla2/v1/job.pb.h"
#include "worker/engine/calibration/inputs.h"
#include "worker/engine/training/adamw.h"
#include "worker/engine/training/randomness.h"

namespace sla2::calibration {

/// Fits two routers on the same queries: the learned one, and the top-k router with its own alpha, which the learned
/// one has to beat. They share the costly part of each step. With the top_k method the two are one, and so they are for
/// a baseline, whose own tensors are fitted to the same error.
class RouterFit {
 public:
  RouterFit(const Inputs& inputs, double sparsity, const model::Scheme& scheme, const v1::Calibrate& settings);

  const model::Router& learned() const { return learned_; }
  const model::Router& top_k() const { return top_k_; }

  /// All that is fitted, shared.
  model::NamedTensors parameters() const;
  std::vector<training::ParameterGroup> parameter_groups() const;

  /// Adds this layer's gradients to its parameters', and returns the learned router's error on the sampled queries,
  /// without waiting for a GPU. Where the input has only some heads, both are their share of a sum.
  at::Tensor accumulate(const LayerInput& input, const training::Key& key) const;

 private:
  bool is_sla2() const { return top_k_.scheme.spec().is_sla2; }
  bool learns_projections() const { return is_sla2() && settings_.router() != v1::Calibrate::ROUTER_TOP_K; }

  /// The input's tokens are in the scheme's order.
  at::Tensor sampled_error(const LayerInput& input, const training::Key& key) const;
  at::Tensor baseline_error(const LayerInput& input) const;
  double share_of(const LayerInput& input) const;

  v1::Calibrate settings_;
  int64_t heads_;
  model::Router top_k_;
  model::Router learned_;
};

}  // namespace sla2::calibration
