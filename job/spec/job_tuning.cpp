#include "job/spec/job_tuning.h"

#include <algorithm>

#include "job/spec/job_model.h"
#include "job/spec/settings.h"

namespace sla2 {

std::vector<v1::Stage> tuning_stages(const v1::Job& job) {
  std::vector<v1::Stage> stages;
  if (job.has_finetune()) stages.push_back(v1::STAGE_FINETUNE);
  if (job.has_few_step()) stages.push_back(v1::STAGE_FEW_STEP);
  return stages;
}

v1::Training training_settings(const v1::Job& job, v1::Stage stage) {
  if (stage == v1::STAGE_FEW_STEP) return settings::training_of(job.few_step());
  return stage == v1::STAGE_FINETUNE ? settings::training_of(job.finetune()) : settings::training_of(job.pretrain());
}

v1::Training critic_settings(const v1::Job& job) {
  v1::Training training = settings::training_of(job.few_step());
  training.clear_ema();
  training.MergeFrom(settings::training_of(job.few_step().critic()));
  return training;
}

const v1::Lora* lora_settings(const v1::Job& job, v1::Stage stage) {
  if (stage == v1::STAGE_FEW_STEP && job.few_step().has_lora()) return &job.few_step().lora();
  return stage == v1::STAGE_FINETUNE && job.finetune().has_lora() ? &job.finetune().lora() : nullptr;
}

double tuned_sparsity(const v1::Job& job) {
  return job.has_finetune() ? job.finetune().sparsity() : job.few_step().sparsity();
}

bool has_tuned_sparsity(const v1::Job& job) {
  return job.has_finetune() ? job.finetune().has_sparsity() : job.few_step().has_sparsity();
}

void default_tuned_sparsity(v1::Job& job, double sparsity) {
  if (!tunes(job) || has_tuned_sparsity(job)) return;
  job.has_finetune() ? job.mutable_finetune()->set_sparsity(sparsity) : job.mutable_few_step()->set_sparsity(sparsity);
}

double trained_guidance(const v1::Job& job, v1::Stage stage) {
  return stage == v1::STAGE_FEW_STEP ? job.few_step().guidance() : job.finetune().guidance();
}

double final_guidance(const v1::Job& job) { return tunes(job) ? trained_guidance(job, last_tuning(job)) : 0; }

model::SamplerSettings few_step_sampler(const v1::Job& job) {
  const v1::FewStep& settings = job.few_step();
  const double boundary = model_spec(job).sampler.boundary;
  return {.steps = settings.sampling_steps(),
          .guidance = 1,
          .shift = settings.shift(),
          .solver = model::Solver::kEuler,
          .intervals = model::cut_intervals(settings.intervals(), settings.shift(), settings.fewest_steps(),
                                            settings.most_steps(), boundary),
          .boundary = boundary};
}

bool reads_clips(const v1::Job& job) {
  const bool fits_routers = job.has_calibrate() && !job.calibrate().has_from();
  return !job.has_few_step() || job.has_pretrain() || fits_routers || job.has_finetune() ||
         std::ranges::any_of(job.variants(), reads_clips);
}

}  // namespace sla2
