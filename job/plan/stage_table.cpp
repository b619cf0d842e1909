#include "job/plan/stage_table.h"

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "job/spec/job_model.h"
#include "job/spec/job_ranks.h"

namespace sla2 {
namespace {

using Tasks = std::vector<v1::Task>;

Tasks one_if(bool is_wanted) { return Tasks(is_wanted ? 1 : 0); }

Tasks preparing(const v1::Job& job) {
  Tasks tasks = one_if(job.has_data());
  for (v1::Task& task : tasks) task.set_min_ranks(1);
  return tasks;
}

Tasks training(const v1::Job& job, bool is_wanted, int steps) {
  Tasks tasks = one_if(is_wanted);
  for (v1::Task& task : tasks) {
    task.set_steps(steps);
    task.set_min_ranks(job.min_ranks());
    task.set_rank_multiple(rank_multiple(job));
  }
  return tasks;
}

Tasks calibrating(const v1::Job& job) {
  Tasks tasks;
  if (!calibrates(job)) return tasks;
  const bool fits = !scheme_of(job).tensors().empty() && !job.calibrate().has_from();
  for (const double sparsity : job.calibrate().sparsity()) {
    v1::Task& task = tasks.emplace_back();
    task.set_sparsity(sparsity);
    task.set_steps(fits ? job.calibrate().steps() : 0);
    if (!job.calibrate().has_from() && !job.calibrate().has_recordings()) task.set_ranks(job.parallel().frozen_ranks());
  }
  return tasks;
}

Tasks evaluating(const v1::Job& job) {
  Tasks tasks = one_if(tunes(job) && !job.evaluate().skip());
  for (v1::Task& task : tasks) task.set_ranks(job.parallel().frozen_ranks());
  return tasks;
}

void clear_for_preparing(v1::Job& job) {
  if (!job.data().has_prompts()) job.mutable_model()->mutable_sampling()->Clear();
}

void clear_for_calibrating(v1::Job& job) {
  if (!job.has_calibrate()) return;
  v1::Calibrate& calibrate = *job.mutable_calibrate();
  if (calibrate.has_from()) {
    const std::string from = calibrate.from();
    calibrate.Clear();
    calibrate.set_from(from);
  }
  if (calibrate.shift() == model::SamplerSettings().shift) calibrate.clear_shift();
  if (calibrate.timesteps() == v1::TIMESTEPS_UNIFORM) calibrate.clear_timesteps();
  calibrate.has_recordings() ? calibrate.clear_holdout_inputs() : calibrate.clear_holdout();
}

void clear_for_critic(v1::FewStep& few_step) {
  if (few_step.pdd_steps() == 0) few_step.clear_pdd_steps();
  v1::Critic& critic = *few_step.mutable_critic();
  if (critic.timesteps() == v1::TIMESTEPS_UNIFORM) critic.clear_timesteps();
  if (critic.shift() == few_step.shift()) critic.clear_shift();
  if (critic.learning_rate() == few_step.learning_rate()) critic.clear_learning_rate();
}

void clear_for_tuning(v1::Stage stage, v1::Job& job) {
  if (job.has_calibrate() && !job.attention().sparsity_per_layer()) job.mutable_calibrate()->clear_sparsity();
  v1::Sampling& sampling = *job.mutable_model()->mutable_sampling();
  const double guidance = trained_guidance(job, stage);
  if (guidance <= 1) sampling.clear_negative_prompt();
  if (guidance <= 1 || guidance != sampling.guidance()) sampling.clear_low_noise_guidance();
  if (job.has_finetune() && !distills(job)) job.mutable_finetune()->clear_objective();
  if (job.has_few_step() && !student_finds_midpoint(job)) job.mutable_few_step()->clear_midpoint();
  if (job.has_few_step() && !has_critic(job)) job.mutable_few_step()->clear_objective();
  if (has_critic(job)) clear_for_critic(*job.mutable_few_step());
  if (!has_int8_linear(job)) job.clear_linear();
}

void clear_for_evaluating(v1::Job& job) {
  if (job.evaluate().has_shift()) job.mutable_model()->mutable_sampling()->clear_shift();
}

}  // namespace

const std::vector<StagePlan>& stage_plans() {
  static const std::vector<StagePlan> plans{
      {.stage = v1::STAGE_PREPARE,
       .tasks = preparing,
       .takes_a_gang = true,
       .is_shared = true,
       .clear_idle_keys = clear_for_preparing},
      {.stage = v1::STAGE_PRETRAIN,
       .follows = {v1::STAGE_PREPARE},
       .tasks = [](const v1::Job& job) { return training(job, job.has_pretrain(), job.pretrain().steps()); },
       .is_per_part = true,
       .takes_a_gang = true,
       .is_shared = true,
       .trains = true},
      {.stage = v1::STAGE_CALIBRATE,
       .follows = {v1::STAGE_PRETRAIN, v1::STAGE_PREPARE},
       .tasks = calibrating,
       .is_per_part = true,
       .is_shared = true,
       .trains = true,
       .clear_idle_keys = clear_for_calibrating},
      {.stage = v1::STAGE_FINETUNE,
       .follows = {v1::STAGE_CALIBRATE, v1::STAGE_PRETRAIN, v1::STAGE_PREPARE},
       .tasks = [](const v1::Job& job) { return training(job, job.has_finetune(), job.finetune().steps()); },
       .is_per_part = true,
       .takes_a_gang = true,
       .trains = true,
       .clear_idle_keys = std::bind_front(clear_for_tuning, v1::STAGE_FINETUNE)},
      {.stage = v1::STAGE_FEW_STEP,
       .follows = {v1::STAGE_FINETUNE, v1::STAGE_CALIBRATE, v1::STAGE_PRETRAIN, v1::STAGE_PREPARE},
       .tasks = [](const v1::Job& job) { return training(job, job.has_few_step(), job.few_step().steps()); },
       .is_per_part = true,
       .follows_earlier_part = true,
       .takes_a_gang = true,
       .trains = true,
       .clear_idle_keys = std::bind_front(clear_for_tuning, v1::STAGE_FEW_STEP)},
      // Before the evaluation, so that where there is one slot the model comes first.
      {.stage = v1::STAGE_EXPORT,
       .follows = {v1::STAGE_FEW_STEP, v1::STAGE_FINETUNE},
       .tasks = [](const v1::Job& job) { return one_if(tunes(job)); },
       .mends = true},
      {.stage = v1::STAGE_EVALUATE,
       .follows = {v1::STAGE_FEW_STEP, v1::STAGE_FINETUNE},
       .tasks = evaluating,
       .clear_idle_keys = clear_for_evaluating},
  };
  return plans;
}

Tasks stage_tasks(const StagePlan& plan, const v1::Job& job) {
  Tasks tasks = plan.tasks(job);
  for (v1::Task& task : tasks) task.set_stage(plan.stage);
  if (!plan.is_per_part) return tasks;
  Tasks all;
  for (const model::ModelPart& part : model_spec(job).parts()) {
    for (v1::Task task : tasks) {
      task.set_part(part.name);
      task.mutable_sigma()->set_min(part.least_sigma);
      task.mutable_sigma()->set_max(part.most_sigma);
      all.push_back(std::move(task));
    }
  }
  return all;
}

const StagePlan& plan_of(v1::Stage stage) {
  const auto found = std::ranges::find(stage_plans(), stage, &StagePlan::stage);
  if (found != stage_plans().end()) return *found;
  throw InputError("this release does not know stage " + std::to_string(stage) + "; upgrade sla2");
}

std::vector<settings::Difference> differences_for(v1::Stage stage, v1::Job there, v1::Job here) {
  for (v1::Job* job : {&there, &here}) {
    // Its keys have readers of their own, which a missing section would hide.
    v1::Sampling& sampling = *job->mutable_model()->mutable_sampling();
    if (sampling.sampler() == v1::Sampling::SAMPLER_UNIPC) sampling.clear_sampler();
    // The base model's digest covers both experts, however the second was found.
    job->mutable_model()->clear_low_noise();
    plan_of(stage).clear_idle_keys(*job);
  }
  return settings::compare(there, here, settings::read_by(stage_name(stage)));
}

std::string stage_name(v1::Stage stage) {
  constexpr std::string_view kPrefix = "STAGE_";
  return lower_case(v1::Stage_Name(v1::Stage_IsValid(stage) ? stage : v1::STAGE_UNSPECIFIED).substr(kPrefix.size()));
}

bool calibrates(const v1::Job& job) { return job.has_calibrate() && scheme_of(job).spec().is_sparse; }

}  // namespace sla2
