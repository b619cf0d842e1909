#include "worker/calibration/router_fit.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include "kernels/blocks.h"
#include "kernels/routing.h"
#include "worker/calibration/sampled_error.h"
#include "worker/calibration/soft_top_k.h"

namespace sla2::calibration {
namespace {

constexpr double kPaperTemperature = 0.1;

bool is_alpha(const std::string& name) { return name.ends_with(".alpha_logit"); }

}  // namespace

RouterFit::RouterFit(const Inputs& inputs, double sparsity, const v1::Calibrate& settings)
    : settings_(settings),
      top_k_(inputs.initial_router(sparsity)),
      learned_(learns_projections() ? inputs.initial_router(sparsity) : top_k_) {}

model::NamedTensors RouterFit::parameters() const {
  model::NamedTensors parameters;
  for (const auto& [name, tensor] : model::router_tensors(top_k_)) {
    if (is_alpha(name)) parameters["top_k." + name] = tensor;
  }
  if (learns_projections()) parameters.merge(model::router_tensors(learned_));
  return parameters;
}

std::vector<training::ParameterGroup> RouterFit::parameter_groups() const {
  training::ParameterGroup projections{.learning_rate = settings_.learning_rate()};
  training::ParameterGroup alphas{.learning_rate = settings_.alpha_learning_rate()};
  for (const auto& [name, tensor] : parameters()) (is_alpha(name) ? alphas : projections).parameters[name] = tensor;
  return {projections, alphas};
}

double RouterFit::accumulate(const LayerInput& input, const training::Key& key) const {
  const c10::AutoGradMode with_gradients(true);
  const int64_t tokens = input.q.size(1);
  const int64_t keep = kernels::kept_blocks(kernels::key_blocks(tokens), top_k_.sparsity);
  const QuerySample sample = sample_queries(tokens, settings_.query_blocks(), settings_.queries_per_block(), key);
  const at::Tensor blocks = sample.blocks.to(input.q.device());
  const at::Tensor pooled_q = kernels::pool_blocks(input.q, kernels::kQueryBlock).index_select(1, blocks);
  const at::Tensor pooled_k = kernels::pool_blocks(input.k, kernels::kKeyBlock) - input.k.mean(1, true, at::kFloat);
  const auto scores = [&](const model::Router& router) {
    const model::RouterLayer& layer = router.layers.at(input.layer);
    return kernels::router_scores(pooled_q, pooled_k, layer.proj_q, layer.proj_k);
  };
  const auto alphas = [&](const model::Router& router) {
    return alpha_logit_for(router, input).index_select(1, blocks);
  };

  std::vector<Choice> choices{{.mask = hard_top_k(scores(top_k_), keep), .alpha_logit = alphas(top_k_)}};
  if (learns_projections()) {
    const bool soft = settings_.router() == v1::Calibrate::ROUTER_SOFT;
    choices.push_back({.mask = soft ? soft_top_k(scores(learned_), keep, kPaperTemperature)
                                    : straight_through_top_k(scores(learned_), keep),
                       .alpha_logit = alphas(learned_),
                       .soft = soft});
  }
  const std::vector<at::Tensor> errors = sampled_errors(input.q, input.k, input.v, sample, choices);
  at::stack(errors).sum().backward();
  return errors.back().item<double>();
}

at::Tensor alpha_logit_for(const model::Router& router, const LayerInput& input) {
  const at::Tensor& alpha_logit = router.layers.at(input.layer).alpha_logit;
  if (!router.grid || *router.grid == input.grid) return alpha_logit;
  return model::resample_alpha(alpha_logit, *router.grid, input.grid);
}

}  // namespace sla2::calibration
