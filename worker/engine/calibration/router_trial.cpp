#include "worker/engine/calibration/router_trial.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>

#include <numeric>

#include "base/activity.h"
#include "base/stopwatch.h"
#include "model/attention/sparse_attention.h"
#include "worker/engine/device/gpu.h"

namespace sla2::calibration {
namespace {

double average(const at::Tensor& values) { return values.mean().item<double>(); }

}  // namespace

RouterTrial::RouterTrial(model::Router initial, model::Router top_k, model::Router learned, int64_t heads)
    : initial_{std::move(initial)}, top_k_{std::move(top_k)}, learned_{std::move(learned)} {
  for (Entrant* entrant : {&initial_, &top_k_, &learned_}) {
    entrant->errors = at::zeros({std::ssize(entrant->router.layers), heads}, at::kDouble);
  }
}

void RouterTrial::measure(const LayerInput& input) {
  const c10::NoGradGuard no_grad;
  const auto energy = [](const at::Tensor& x) {
    return x.to(at::kFloat).square().sum({1, 2}).to(at::kCPU, at::kDouble);
  };
  const at::Tensor full_energy = energy(input.full).clamp_min(1e-30);
  if (input.grid.tokens() > grid_.tokens()) {
    grid_ = input.grid;
    seconds_.assign(initial_.router.layers.size(), HUGE_VAL);
  }
  for (Entrant* entrant : {&initial_, &top_k_, &learned_}) {
    if (!entrant->attention) {
      entrant->attention = model::sparse_attention(entrant->router, kernels::Quantization::kNone, input.first_head);
    }
    const Stopwatch watch;
    const at::Tensor output =
        entrant->attention(input.layer, input.grid, input.q.unsqueeze(0), input.k.unsqueeze(0), input.v.unsqueeze(0));
    device::synchronize(output.device());
    if (input.grid == grid_) seconds_[input.layer] = std::min(seconds_[input.layer], watch.seconds());
    entrant->errors[input.layer]
        .narrow(0, input.first_head, input.q.size(0))
        .add_(energy(output[0].sub_(input.full)) / full_energy);
  }
  note_work();
  if (input.layer == 0) ++inputs_;
  head_dim_ = input.q.size(2);
}

void RouterTrial::combine(parallel::Communicator& ranks) {
  for (const Entrant* entrant : {&initial_, &top_k_, &learned_}) ranks.all_reduce(entrant->errors);
}

RouterTrial::Entrant RouterTrial::better_of(const Entrant& holder, const Entrant& challenger) {
  const c10::NoGradGuard no_grad;
  const at::Tensor wins = challenger.errors.lt(holder.errors);
  model::NamedTensors tensors = model::router_tensors(holder.router);
  for (const auto& [name, other] : model::router_tensors(challenger.router)) {
    std::vector<int64_t> shape(other.dim(), 1);
    shape.front() = -1;
    const int64_t layer = model::part_of(name, {}) - 1;
    tensors[name] = at::where(wins[layer].to(other.device()).view(shape), other, tensors.at(name));
  }
  return {model::with_tensors(holder.router, tensors), at::where(wins, challenger.errors, holder.errors)};
}

model::Router RouterTrial::best() const { return better_of(best_top_k(), learned_).router; }

v1::CalibrationReport RouterTrial::report() const {
  const at::Tensor before = initial_.errors / inputs_;
  const at::Tensor top_k = top_k_.errors / inputs_;
  const at::Tensor learned = learned_.errors / inputs_;
  const Entrant winner = better_of(best_top_k(), learned_);
  const model::Router& router = winner.router;
  const at::Tensor after = winner.errors / inputs_;

  v1::CalibrationReport report;
  report.set_sparsity(router.sparsity);
  report.set_error_before(average(before));
  report.set_error_top_k(average(top_k));
  report.set_error_learned(average(learned));
  report.set_error_after(average(after));
  report.set_heads(after.numel());
  report.set_top_k_heads(winner.errors.eq(best_top_k().errors).sum().item<int>());
  report.set_key_blocks(kernels::key_blocks(grid_.tokens()));
  report.set_kept_blocks(kernels::kept_blocks(report.key_blocks(), router.sparsity));
  report.set_attention_flops(model::attention_flops(router, after.size(1), head_dim_, grid_));
  report.set_attention_seconds(std::accumulate(seconds_.begin(), seconds_.end(), 0.0));
  for (int index = 0; index < after.size(0); ++index) {
    v1::LayerErrors& layer = *report.add_layers();
    layer.set_layer(index);
    layer.set_error_before(average(before[index]));
    layer.set_error_top_k(average(top_k[index]));
    layer.set_error_after(average(after[index]));
    const model::RouterLayer& tensors = router.layers[index];
    if (tensors.contains(model::kAlphaLogit)) layer.set_alpha(average(tensors.at(model::kAlphaLogit).sigmoid()));
  }
  return report;
}

}  // namespace sla2::calibration
