#pragma once

#include "worker/engine/task/context.h"
#include "worker/engine/training/trainee.h"

namespace sla2::engine {

/// What the pretrain and finetune sections have in common.
struct TrainingSettings {
  template <class Section>
  explicit TrainingSettings(const Section& section)
      : steps(section.steps()),
        batch(section.batch()),
        warmup_steps(section.warmup_steps()),
        checkpoint_every(section.checkpoint_every()),
        holdout_every(section.holdout_every()),
        learning_rate(section.learning_rate()),
        max_grad_norm(section.max_grad_norm()),
        caption_dropout(section.caption_dropout()),
        schedule(section.schedule()),
        levels{.logit_normal = section.timesteps() == v1::TIMESTEPS_LOGIT_NORMAL, .shift = section.shift()} {}

  /// What the learning rate is multiplied by in a step.
  double rate_factor(int64_t step) const;

  int64_t steps;
  int64_t batch;
  int64_t warmup_steps;
  int64_t checkpoint_every;
  int64_t holdout_every;
  double learning_rate;
  double max_grad_norm;
  double caption_dropout;
  v1::Schedule schedule;
  training::NoiseLevels levels;
};

/// Trains on the diffusion loss, and leaves the result in the task's last checkpoint.
void train_diffusion(const Context& context, const TrainingSettings& settings, const data::Dataset& dataset,
                     training::Purpose purpose, const training::Recipe& recipe);

}  // namespace sla2::engine
