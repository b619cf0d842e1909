#pragma once

#include "model/router.h"
#include "sla2/v1/job.pb.h"
#include "worker/calibration/inputs.h"
#include "worker/training/adamw.h"
#include "worker/training/randomness.h"

namespace sla2::calibration {

/// Fits two routers on the same queries: the learned one, and the top-k router with its own alpha, which the learned
/// one has to beat. They share the costly part of each step. With the top_k method the two are one.
class RouterFit {
 public:
  RouterFit(const Inputs& inputs, double sparsity, const v1::Calibrate& settings);

  const model::Router& learned() const { return learned_; }
  const model::Router& top_k() const { return top_k_; }

  /// All that is fitted, shared.
  model::NamedTensors parameters() const;
  std::vector<training::ParameterGroup> parameter_groups() const;

  /// Adds this layer's gradients to its parameters', and returns the learned router's error on the sampled queries.
  double accumulate(const LayerInput& input, const training::Key& key) const;

 private:
  bool learns_projections() const { return settings_.router() != v1::Calibrate::ROUTER_TOP_K; }

  v1::Calibrate settings_;
  model::Router top_k_;
  model::Router learned_;
};

/// A layer's alpha_logit for an input, resampled if that has another grid than the router.
at::Tensor alpha_logit_for(const model::Router& router, const LayerInput& input);

}  // namespace sla2::calibration
