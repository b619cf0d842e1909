#include "job/spec/derived_defaults.h"

#include <algorithm>
#include <filesystem>

#include "job/spec/job_model.h"

namespace sla2 {
namespace {

constexpr double kPaperSparsity = 0.97;

template <typename Training>
void derive_warmup(Training& training) {
  if (!training.has_warmup_steps()) training.set_warmup_steps(training.steps() / 20);
}

// A mean moves the levels just as a shift does, so one that is given replaces it.
template <typename Section>
void derive_levels(const v1::Sampling& sampling, Section& section) {
  const v1::Sigma& sigma = section.sigma();
  if (!section.has_timesteps() && (sigma.has_mean() || sigma.has_width()))
    section.set_timesteps(v1::TIMESTEPS_LOGIT_NORMAL);
  if (!section.has_shift() && sigma.has_mean()) section.set_shift(1);
  if (!section.has_shift() && sampling.has_shift()) section.set_shift(sampling.shift());
}

void derive_teacher(const v1::Job& job, v1::FewStep& few_step) {
  constexpr double kPaperShift = 6;
  const v1::Sampling& sampling = job.model().sampling();
  if (!few_step.has_shift() && sampling.shift() > kPaperShift) few_step.set_shift(sampling.shift());
  if (!few_step.has_guidance() && job.finetune().guidance() > 1) few_step.set_guidance(job.finetune().guidance());
  if (!few_step.has_guidance())
    few_step.set_guidance(sampling.has_guidance() ? sampling.guidance() : model::SamplerSettings().guidance);
}

template <typename Section>
void derive_lora(Section& section) {
  if (section.has_lora() && !section.lora().has_alpha()) section.mutable_lora()->set_alpha(section.lora().rank());
}

void derive_intervals(v1::FewStep& few_step, bool learns_one_count) {
  constexpr int kIntervalsOfShortestStep = 16;
  const int range = learns_one_count ? 1 : 2;
  if (!few_step.has_fewest_steps()) few_step.set_fewest_steps((few_step.sampling_steps() + range - 1) / range);
  if (!few_step.has_most_steps()) few_step.set_most_steps(range * few_step.sampling_steps());
  if (!few_step.has_intervals()) few_step.set_intervals(kIntervalsOfShortestStep * few_step.most_steps());
}

}  // namespace

void derive_early_defaults(v1::Job& job) {
  // Jobs of earlier releases do not name it.
  if (job.model().kind() == v1::Model::KIND_WAN21_T2V) job.mutable_model()->clear_kind();
  // Its own fallback would come too late for the stages that take it.
  if (job.model().has_sampling() && !job.model().sampling().has_shift())
    job.mutable_model()->mutable_sampling()->set_shift(model::SamplerSettings().shift);
  if (!job.model().sampling().sigmas().empty() && !job.model().sampling().has_steps())
    job.mutable_model()->mutable_sampling()->set_steps(static_cast<int32_t>(sampler_of(job.model()).steps));
  const v1::Sampling& sampling = job.model().sampling();
  if (job.has_pretrain()) derive_levels(sampling, *job.mutable_pretrain());
  if (job.has_calibrate()) derive_levels(sampling, *job.mutable_calibrate());
  if (job.has_finetune()) derive_levels(sampling, *job.mutable_finetune());
  if (job.has_few_step()) derive_teacher(job, *job.mutable_few_step());
  if (has_critic(job)) derive_levels({}, *job.mutable_few_step()->mutable_critic());
  if (!tunes(job)) return;
  v1::Evaluate& evaluate = *job.mutable_evaluate();
  if (!evaluate.has_steps() && sampling.has_steps()) evaluate.set_steps(sampling.steps());
  if (!evaluate.has_guidance() && (job.has_few_step() || final_guidance(job) > 1))
    evaluate.set_guidance(final_guidance(job));
  if (!evaluate.has_guidance() && sampling.has_guidance()) evaluate.set_guidance(sampling.guidance());
  if (!evaluate.has_negative_prompt() && sampling.has_negative_prompt())
    evaluate.set_negative_prompt(sampling.negative_prompt());
}

void derive_defaults(v1::Job& job) {
  if (job.has_data() && !job.data().has_cache()) {
    job.mutable_data()->set_cache(std::filesystem::path(job.output()) / "cache");
  }
  if (job.model().has_new_() && !job.model().new_().has_ffn_dim()) {
    job.mutable_model()->mutable_new_()->set_ffn_dim(4 * job.model().new_().dim());
  }
  if (job.has_pretrain()) derive_warmup(*job.mutable_pretrain());
  if (job.has_calibrate()) {
    v1::Calibrate& calibrate = *job.mutable_calibrate();
    std::ranges::sort(*calibrate.mutable_sparsity());
    if (!calibrate.has_learning_rate()) {
      calibrate.set_learning_rate(calibrate.router() == v1::Calibrate::ROUTER_SOFT ? 3e-4 : 3e-3);
    }
  }
  if (job.has_finetune()) {
    derive_warmup(*job.mutable_finetune());
    derive_lora(*job.mutable_finetune());
  }
  if (job.has_few_step()) {
    derive_intervals(*job.mutable_few_step(), has_critic(job));
    derive_lora(*job.mutable_few_step());
  }
  default_tuned_sparsity(job, job.has_calibrate() ? *job.calibrate().sparsity().rbegin() : kPaperSparsity);
}

}  // namespace sla2
