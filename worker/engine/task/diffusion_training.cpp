#include "worker/engine/task/diffusion_training.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <spdlog/spdlog.h>

#include <cmath>
#include <numbers>

#include "base/stopwatch.h"
#include "job/plan/estimate.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/task/step_loop.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/training/prefetcher.h"

namespace sla2::engine {
namespace {

using training::NoisedClip;

training::Parallelism parallelism_of(const Context& context) {
  const v1::Parallel& settings = context.job.parallel();
  return {.ranks = context.ranks,
          .device = context.device,
          .type = compute_type(context),
          .sharding = settings.shard() == v1::Parallel::SHARD_FULL        ? parallel::Sharding::kFull
                      : settings.shard() == v1::Parallel::SHARD_OPTIMIZER ? parallel::Sharding::kOptimizer
                                                                          : parallel::Sharding::kNone,
          // An engine that runs a job alone has no ranks to share with.
          .sequence = std::min(settings.sequence(), context.ranks.size()),
          .recompute = settings.recompute()};
}

Workload workload_of(const training::Recipe& recipe) {
  return {.sizes = sizes_of(recipe.base.config),
          .sparsity = recipe.sparse ? std::optional(recipe.sparse->router.sparsity) : std::nullopt,
          .lora_rank = recipe.lora ? static_cast<double>(recipe.lora->rank) : 0};
}

class Trainer {
 public:
  Trainer(const Context& context, const TrainingSettings& settings, const training::TrainingClips& clips,
          training::Trainee& trainee, const Workload& workload)
      : context_(context),
        settings_(settings),
        clips_(clips),
        trainee_(trainee),
        workload_(workload),
        groups_(context.ranks.size() / trainee.group().size()),
        own_group_(context.ranks.rank() / trainee.group().size()),
        prefetcher_([&clips](int64_t position) { return clips.at(position); }, context.device) {}

  std::optional<v1::Step> take_step(int64_t step) {
    v1::Step result;
    const std::optional<at::Tensor> losses = run_batch(step, *result.mutable_phases());
    if (!losses) return std::nullopt;

    Stopwatch watch;
    const double loss = losses->mean().item<double>();
    const double norm = trainee_.gradient_norm();
    result.set_learning_rate(settings_.learning_rate * settings_.rate_factor(step));
    if (std::isfinite(loss) && std::isfinite(norm)) {
      const double most = settings_.max_grad_norm;
      trainee_.update(most > 0 && norm > most ? most / norm : 1, settings_.rate_factor(step));
      result.set_loss(loss);
      result.set_grad_norm(norm);
    } else if (context_.is_leader()) {
      warn_skipped(step, *losses);
    }
    result.mutable_phases()->set_update(lap(watch));

    count_work(step, result);
    if (const std::optional<double> alpha = trainee_.mean_alpha()) result.set_alpha(*alpha);
    if (settings_.holdout_every > 0 && step % settings_.holdout_every == 0) {
      if (const double held_out = held_out_loss(); std::isfinite(held_out)) result.set_holdout_loss(held_out);
    }
    return result;
  }

 private:
  int64_t position(int64_t step, int64_t sample) const { return (step - 1) * settings_.batch + sample; }

  double lap(Stopwatch& watch) const {
    device::synchronize(context_.device);
    return watch.lap();
  }

  // Leaves the batch's gradient with the trainee, and returns each sample's loss, or nothing on a request to stop.
  std::optional<at::Tensor> run_batch(int64_t step, v1::Phases& phases) {
    Stopwatch watch;
    const double waited = seconds_waited();
    trainee_.zero_gradients();
    // The last entry counts the ranks that were asked to stop. The signal may reach each at another time.
    const at::Tensor tally = at::zeros({settings_.batch + 1}, at::kDouble);
    // The groups take a sample each, round by round. One with none left, or on its way out, still serves the others.
    for (int64_t first = 0; first < settings_.batch; first += groups_) {
      const int64_t sample = first + own_group_;
      std::optional<NoisedClip> clip;
      if (!trainee_.group().any(context_.supervisor.wants_stop()) && sample < settings_.batch) {
        const bool has_more = sample + groups_ < settings_.batch;
        clip = prefetcher_.take(position(step, sample),
                                has_more ? position(step, sample + groups_) : position(step + 1, own_group_));
      }
      phases.set_data(phases.data() + lap(watch));
      const at::Tensor loss = trainee_.passes().forward(clip);
      phases.set_forward(phases.forward() + lap(watch));
      trainee_.passes().backward(1.0 / static_cast<double>(settings_.batch), first + groups_ >= settings_.batch);
      if (clip) tally[sample].copy_(loss);
      phases.set_backward(phases.backward() + lap(watch));
    }
    context_.supervisor.on_computed(phases.data() + phases.forward() + phases.backward() - (seconds_waited() - waited));

    tally[-1].fill_(context_.supervisor.wants_stop() ? 1 : 0);
    trainee_.finish_gradients();
    context_.ranks.all_reduce(tally);
    phases.set_reduce(lap(watch));
    return tally[-1].item<double>() > 0 ? std::nullopt : std::optional(tally.slice(0, 0, -1));
  }

  double seconds_waited() const { return context_.ranks.seconds_waited() + trainee_.group().seconds_waited(); }

  // On the inputs of the evaluation, so that the two figures can be compared.
  double held_out_loss() const {
    const c10::NoGradGuard no_grad;
    const int64_t levels = held_out_levels(context_.job);
    const int64_t inputs = clips_.dataset().held_out_size() * levels;
    const at::Tensor sum = at::zeros({1}, at::kDouble);
    for (int64_t input = own_group_; input - own_group_ < inputs; input += groups_) {
      std::optional<NoisedClip> clip;
      if (input < inputs) {
        clip = training::held_out_clip(clips_.dataset(), context_.job.seed(), input / levels, input % levels, levels)
                   .to(context_.device);
      }
      const at::Tensor loss = trainee_.passes().forward(clip);
      if (clip) sum.add_(loss.cpu());
    }
    context_.ranks.all_reduce(sum);
    return sum.item<double>() / static_cast<double>(inputs);
  }

  void count_work(int64_t step, v1::Step& result) const {
    for (int64_t sample = 0; sample < settings_.batch; ++sample) {
      const model::Grid grid = clips_.dataset().training_grid(clips_.index_at(position(step, sample)));
      result.set_tokens(result.tokens() + static_cast<double>(grid.tokens()));
      result.set_flops(result.flops() + training_flops(workload_, static_cast<double>(grid.tokens())));
    }
  }

  void warn_skipped(int64_t step, const at::Tensor& losses) const {
    const bool only_gradient = losses.isfinite().all().item<bool>();
    std::vector<std::string> names;
    for (int64_t sample = 0; sample < settings_.batch; ++sample) {
      if (only_gradient || !std::isfinite(losses[sample].item<double>()))
        names.push_back(clips_.dataset().training_name(clips_.index_at(position(step, sample))));
    }
    spdlog::warn("skipping step {}: the {} is not finite on {}", step, only_gradient ? "gradient" : "loss",
                 fmt::join(names, ", "));
  }

  const Context& context_;
  const TrainingSettings& settings_;
  const training::TrainingClips& clips_;
  training::Trainee& trainee_;
  Workload workload_;
  int64_t groups_;
  int64_t own_group_;
  training::Prefetcher prefetcher_;
};

}  // namespace

double TrainingSettings::rate_factor(int64_t step) const {
  if (step <= warmup_steps) return static_cast<double>(step) / static_cast<double>(warmup_steps);
  const double gone = static_cast<double>(step - 1 - warmup_steps) / static_cast<double>(steps - warmup_steps);
  if (schedule == v1::SCHEDULE_LINEAR) return 1 - gone;
  return schedule == v1::SCHEDULE_COSINE ? (1 + std::cos(std::numbers::pi * gone)) / 2 : 1;
}

void train_diffusion(const Context& context, const TrainingSettings& settings, const data::Dataset& dataset,
                     training::Purpose purpose, const training::Recipe& recipe) {
  training::Trainee trainee(recipe, parallelism_of(context));
  const training::TrainingClips clips(dataset, training::Key(context.job.seed(), purpose), settings.levels,
                                      settings.caption_dropout);
  Trainer trainer(context, settings, clips, trainee, workload_of(recipe));
  run_steps(context,
            {trainee.state(), trainee.is_sharded(), settings.checkpoint_every,
             std::bind_front(&training::Trainee::restore, &trainee)},
            [&](int64_t step) { return trainer.take_step(step); });
}

}  // namespace sla2::engine
