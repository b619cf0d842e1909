#pragma once

#include "model/dit.h"
#include "worker/stages/context.h"
#include "worker/training/adamw.h"
#include "worker/training/flow_matching.h"

namespace sla2::stages {

/// What the pretrain and finetune sections have in common.
struct TrainingSettings {
  template <class Section>
  explicit TrainingSettings(const Section& section)
      : batch(section.batch()),
        warmup_steps(section.warmup_steps()),
        checkpoint_every(section.checkpoint_every()),
        learning_rate(section.learning_rate()),
        weight_decay(section.weight_decay()),
        max_grad_norm(section.max_grad_norm()) {}

  int64_t batch;
  int64_t warmup_steps;
  int64_t checkpoint_every;
  double learning_rate;
  double weight_decay;
  double max_grad_norm;
};

/// Trains all of the model, and `extra` parameters that its attention uses, on the diffusion loss.
/// The ranks share each batch, a sample at a time, and all end with the same weights.
void train_diffusion(const Context& context, const TrainingSettings& settings, training::TrainingClips clips,
                     const model::Dit& dit, const model::SelfAttention& attention,
                     const training::ParameterGroup& extra = {});

}  // namespace sla2::stages
