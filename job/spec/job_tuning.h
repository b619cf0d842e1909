#pragma once

#include <vector>

#include "model/spec/sampler_settings.h"
#include "sla2/v1/job.pb.h"
#include "sla2/v1/task.pb.h"

// Stages 2 and 3, which train the converted model. A job may have either or both, and the last one's is exported.
namespace sla2 {

inline bool is_tuning(v1::Stage stage) { return stage == v1::STAGE_FINETUNE || stage == v1::STAGE_FEW_STEP; }
inline bool tunes(const v1::Job& job) { return job.has_finetune() || job.has_few_step(); }
/// Those that the job has, in order.
std::vector<v1::Stage> tuning_stages(const v1::Job& job);
inline v1::Stage last_tuning(const v1::Job& job) {
  return job.has_few_step() ? v1::STAGE_FEW_STEP : v1::STAGE_FINETUNE;
}

/// The settings of either, or of pretraining.
v1::Training training_settings(const v1::Job& job, v1::Stage stage);
/// Null if that stage trains all weights.
const v1::Lora* lora_settings(const v1::Job& job, v1::Stage stage);

/// The level of both, which the first gives.
double tuned_sparsity(const v1::Job& job);
bool has_tuned_sparsity(const v1::Job& job);
/// Does nothing if the job has one, or has neither stage.
void default_tuned_sparsity(v1::Job& job, double sparsity);

inline bool distills(const v1::Job& job) { return job.finetune().objective() == v1::Finetune::OBJECTIVE_DISTILL; }
/// The guidance that the stage trains in. It is none unless it is above 1.
double trained_guidance(const v1::Job& job, v1::Stage stage);
/// That of the last stage.
double final_guidance(const v1::Job& job);

inline bool has_int8_linear(const v1::Job& job) { return job.linear().quantization() == v1::Linear::QUANTIZATION_INT8; }

inline bool has_critic(const v1::Job& job) { return job.few_step().objective() == v1::FewStep::OBJECTIVE_DMD2; }
/// The steps of stage 3 that are parallel decoding, which come first. Without a critic they have no end.
inline int64_t pdd_steps(const v1::Job& job) { return has_critic(job) ? job.few_step().pdd_steps() : INT64_MAX; }
/// Stage 3's settings, as they are for its critic.
v1::Training critic_settings(const v1::Job& job);

inline bool student_finds_midpoint(const v1::Job& job) {
  return job.few_step().midpoint() == v1::FewStep::MIDPOINT_STUDENT;
}

/// How the model of stage 3 makes videos.
model::SamplerSettings few_step_sampler(const v1::Job& job);

/// Whether a stage of the job or of a variant reads clips, and not just their captions.
bool reads_clips(const v1::Job& job);

}  // namespace sla2
