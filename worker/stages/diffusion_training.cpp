#include "worker/stages/diffusion_training.h"

#include <ATen/ATen.h>
#include <spdlog/spdlog.h>

#include <cmath>

#include "worker/stages/step_loop.h"

namespace sla2::stages {
namespace {

// Decay would pull gains, biases and modulation tables away from their neutral values.
std::vector<training::ParameterGroup> parameter_groups(const model::Dit& dit, const TrainingSettings& settings) {
  training::ParameterGroup matrices{.learning_rate = settings.learning_rate, .weight_decay = settings.weight_decay};
  training::ParameterGroup others{.learning_rate = settings.learning_rate};
  for (const auto& [name, tensor] : dit.parameters()) {
    (name.ends_with(".weight") && tensor.dim() > 1 ? matrices : others).parameters[name] = tensor;
  }
  return {matrices, others};
}

struct Trainer {
  const Context& context;
  const TrainingSettings& settings;
  training::TrainingClips& clips;
  const model::Dit& dit;
  const model::SelfAttention& attention;
  training::AdamW& optimizer;

  int64_t position(int64_t step, int64_t sample) const { return (step - 1) * settings.batch + sample; }

  // Leaves the whole batch's gradient on every rank, and returns each sample's loss, or nothing on a request to stop.
  std::optional<at::Tensor> run_batch(int64_t step) const {
    optimizer.gradients().zero_();
    // The last entry counts the ranks that were asked to stop. The signal may reach each at another time.
    at::Tensor tally = at::zeros({settings.batch + 1}, at::kDouble);
    for (int64_t sample = context.ranks.rank(); sample < settings.batch; sample += context.ranks.size()) {
      if (context.supervisor.wants_stop()) break;
      const at::Tensor loss = training::diffusion_loss(dit, clips.at(position(step, sample)), attention);
      (loss / settings.batch).backward();
      tally[sample].copy_(loss.detach());
    }
    tally[-1].fill_(context.supervisor.wants_stop() ? 1 : 0);
    context.ranks.all_reduce(tally);
    if (tally[-1].item<double>() > 0) return std::nullopt;
    context.ranks.all_reduce(optimizer.gradients());
    return tally.slice(0, 0, -1);
  }

  void warn_skipped(int64_t step, const at::Tensor& losses) const {
    const bool only_gradient = losses.isfinite().all().item<bool>();
    std::vector<std::string> names;
    for (int64_t sample = 0; sample < settings.batch; ++sample) {
      if (only_gradient || !std::isfinite(losses[sample].item<double>()))
        names.push_back(clips.name_at(position(step, sample)));
    }
    spdlog::warn("skipping step {}: the {} is not finite on {}", step, only_gradient ? "gradient" : "loss",
                 fmt::join(names, ", "));
  }

  std::optional<v1::Step> operator()(int64_t step) const {
    const std::optional<at::Tensor> losses = run_batch(step);
    if (!losses) return std::nullopt;
    const double loss = losses->mean().item<double>();
    const double norm = optimizer.gradient_norm();
    const double warmup =
        step < settings.warmup_steps ? static_cast<double>(step) / static_cast<double>(settings.warmup_steps) : 1;
    v1::Step result;
    result.set_learning_rate(settings.learning_rate * warmup);
    if (!std::isfinite(loss) || !std::isfinite(norm)) {
      if (context.is_leader()) warn_skipped(step, *losses);
      return result;
    }
    if (settings.max_grad_norm > 0 && norm > settings.max_grad_norm)
      optimizer.gradients().mul_(settings.max_grad_norm / norm);
    optimizer.step(warmup);
    result.set_loss(loss);
    result.set_grad_norm(norm);
    return result;
  }
};

}  // namespace

void train_diffusion(const Context& context, const TrainingSettings& settings, training::TrainingClips clips,
                     const model::Dit& dit, const model::SelfAttention& attention,
                     const training::ParameterGroup& extra) {
  std::vector<training::ParameterGroup> groups = parameter_groups(dit, settings);
  groups.push_back(extra);
  model::NamedTensors weights = dit.parameters();
  weights.insert(extra.parameters.begin(), extra.parameters.end());
  // Random weights can differ in their last bits between kinds of processor.
  for (const auto& [name, weight] : weights) {
    at::Tensor values = weight.detach();
    context.ranks.broadcast(values);
  }
  training::AdamW optimizer(groups);
  run_steps(context, {{kWeights, weights}, {kOptimizer, optimizer.state()}}, settings.checkpoint_every,
            Trainer{context, settings, clips, dit, attention, optimizer});
}

}  // namespace sla2::stages
