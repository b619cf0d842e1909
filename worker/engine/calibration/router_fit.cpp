#include "worker/engine/calibration/router_fit.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include "kernels/blocks.h"
#include "kernels/routing.h"
#include "model/attention/sparse_attention.h"
#include "worker/engine/calibration/sampled_error.h"
#include "worker/engine/calibration/soft_top_k.h"

namespace sla2::calibration {
namespace {

constexpr double kPaperTemperature = 0.1;

// The part of one of the layer's tensors that is for the input's heads.
at::Tensor tensor_for(const model::Router& router, const LayerInput& input, const std::string& name) {
  return router.layers.at(input.layer).at(name).narrow(0, input.first_head, input.q.size(0));
}

// For the sampled query blocks. alpha_logit is resampled if the input has another grid than the router.
Choice choice_of(const model::Router& router, const LayerInput& input, const at::Tensor& blocks,
                 const at::Tensor& mask) {
  if (router.scheme.centroids) {
    const auto per_block = [&](const at::Tensor& x) { return x.unsqueeze(1).expand({-1, blocks.size(0)}); };
    return {.mask = mask,
            .alpha_logit = per_block(tensor_for(router, input, "alpha_bias")),
            .alpha_gain = per_block(tensor_for(router, input, "alpha_gain"))};
  }
  const at::Tensor logits = router.grid ? model::resample_alpha(tensor_for(router, input, "alpha_logit"), *router.grid,
                                                                input.grid, router.scheme.layout_of(input.layer))
                                        : tensor_for(router, input, "alpha_logit");
  return {.mask = mask, .alpha_logit = logits.index_select(1, blocks)};
}

}  // namespace

RouterFit::RouterFit(const Inputs& inputs, double sparsity, const model::Scheme& scheme, const v1::Calibrate& settings)
    : settings_(settings),
      heads_(inputs.heads()),
      top_k_(inputs.initial_router(sparsity, scheme)),
      learned_(learns_projections() ? inputs.initial_router(sparsity, scheme) : top_k_) {}

model::NamedTensors RouterFit::parameters() const {
  model::NamedTensors parameters;
  for (const auto& [name, tensor] : model::mixing_tensors(top_k_)) parameters["top_k." + name] = tensor;
  if (learns_projections()) parameters.merge(model::router_tensors(learned_));
  return parameters;
}

std::vector<training::ParameterGroup> RouterFit::parameter_groups() const {
  training::ParameterGroup projections{.learning_rate = settings_.learning_rate()};
  training::ParameterGroup alphas{.learning_rate = settings_.alpha_learning_rate()};
  for (const auto& [name, tensor] : parameters()) (tensor.dim() == 3 ? projections : alphas).parameters[name] = tensor;
  return {projections, alphas};
}

at::Tensor RouterFit::accumulate(const LayerInput& input, const training::Key& key) const {
  const c10::AutoGradMode with_gradients(true);
  if (!is_sla2()) return baseline_error(input).detach();
  const model::Layout layout = top_k_.scheme.layout_of(input.layer);
  if (layout == model::Layout::kFrames) return sampled_error(input, key).detach();
  const at::Tensor order = model::token_order(layout, input.grid).to(input.q.device(), /*non_blocking=*/true);
  const auto sorted = [&](const at::Tensor& x) { return x.index_select(1, order); };
  return sampled_error(
             {input.layer, input.grid, sorted(input.q), sorted(input.k), sorted(input.v), {}, input.first_head}, key)
      .detach();
}

at::Tensor RouterFit::sampled_error(const LayerInput& input, const training::Key& key) const {
  const int64_t tokens = input.q.size(1);
  const int64_t keep = kernels::kept_blocks(kernels::key_blocks(tokens), top_k_.sparsity);
  const QuerySample sample = sample_queries(tokens, settings_.query_blocks(), settings_.queries_per_block(), key);
  const at::Tensor blocks = sample.blocks.to(input.q.device(), /*non_blocking=*/true);
  const at::Tensor pooled_q = kernels::pool_blocks(input.q, kernels::kQueryBlock).index_select(1, blocks);
  const at::Tensor pooled_k = kernels::pool_blocks(input.k, kernels::kKeyBlock) - input.k.mean(1, true, at::kFloat);
  const auto scores = [&](const model::Router& router) {
    return kernels::router_scores(pooled_q, pooled_k, tensor_for(router, input, "proj_q"),
                                  tensor_for(router, input, "proj_k"));
  };

  std::vector<Choice> choices{choice_of(top_k_, input, blocks, hard_top_k(scores(top_k_), keep))};
  if (learns_projections()) {
    const bool soft = settings_.router() == v1::Calibrate::ROUTER_SOFT;
    const at::Tensor mask =
        soft ? soft_top_k(scores(learned_), keep, kPaperTemperature) : straight_through_top_k(scores(learned_), keep);
    choices.push_back(choice_of(learned_, input, blocks, mask));
    choices.back().soft = soft;
  }
  const std::vector<at::Tensor> errors = sampled_errors(input.q, input.k, input.v, sample, choices);
  (at::stack(errors).sum() * share_of(input)).backward();
  return errors.back() * share_of(input);
}

at::Tensor RouterFit::baseline_error(const LayerInput& input) const {
  const auto through = [&](const model::SelfAttention& attention) {
    return attention(input.layer, input.grid, input.q.unsqueeze(0), input.k.unsqueeze(0), input.v.unsqueeze(0))[0];
  };
  const at::Tensor full = (input.full.defined() ? input.full : through(model::full_attention())).to(at::kFloat);
  const at::Tensor output = through(model::sparse_attention(learned_, kernels::Quantization::kNone, input.first_head));
  const at::Tensor error =
      ((output - full).square().sum({1, 2}) / full.square().sum({1, 2}).clamp_min(1e-30)).mean() * share_of(input);
  error.backward();
  return error;
}

double RouterFit::share_of(const LayerInput& input) const {
  return static_cast<double>(input.q.size(0)) / static_cast<double>(heads_);
}

}  // namespace sla2::calibration
