#include "job/preflight/inheritance.h"

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <optional>

#include "base/error.h"
#include "job/output/revision.h"
#include "job/output/stored_run.h"
#include "job/spec/job_file.h"
#include "job/spec/job_model.h"
#include "job/spec/settings.h"
#include "model/files/stored_model.h"
#include "model/files/stored_sampling.h"
#include "model/spec/geometry.h"

namespace sla2 {
namespace {

using Begun = std::optional<v1::Job>;

v1::Job settings_of(const model::RouterSettings& router) {
  v1::Job job;
  v1::Attention& attention = *job.mutable_attention();
  settings::add_value(attention, *v1::Attention::descriptor()->FindFieldByName("method"), router.scheme.method);
  settings::add_value(attention, *v1::Attention::descriptor()->FindFieldByName("order"), router.scheme.order);
  attention.set_tail(router.scheme.centroids ? v1::Attention::TAIL_CENTROID : v1::Attention::TAIL_LINEAR);
  job.mutable_finetune()->set_sparsity(router.sparsity);
  return job;
}

void take_attention(const v1::Job& from, v1::Job& job) {
  v1::Attention& attention = *job.mutable_attention();
  if (!attention.has_method()) attention.set_method(from.attention().method());
  if (!attention.has_order()) attention.set_order(from.attention().order());
  if (!attention.has_tail()) attention.set_tail(from.attention().tail());
}

// A job that tunes a converted model further keeps its kind of attention and its sparsity, unless it gives others.
void inherit_attention(v1::Job& job, const Begun& begun) {
  if (!tunes(job) || job.has_calibrate()) return;
  const std::optional<model::RouterSettings> router = base_router_settings(job.model());
  if (!router) return;
  const v1::Job from = begun.value_or(settings_of(*router));
  take_attention(from, job);
  default_tuned_sparsity(job, tuned_sparsity(from));
}

// A checkpoint's weights were tuned for its job's attention and routers.
void inherit_from_checkpoint(v1::Job& job, const Begun& begun) {
  if (!job.finetune().has_from() || job.has_calibrate()) return;
  const std::optional<std::filesystem::path> run = run_around(job.finetune().from());
  const bool has_begun_so = begun && begun->finetune().has_from();
  if (!has_begun_so && !run) return;
  const v1::Job from = has_begun_so ? *begun : stored_job(*run);
  take_attention(from, job);
  default_tuned_sparsity(job, tuned_sparsity(from));
  if (!calibrates(from)) return;
  job.mutable_calibrate()->set_from(run ? run->string() : from.calibrate().from());
  *job.mutable_calibrate()->mutable_sparsity() = from.calibrate().sparsity();
  if (!job.attention().has_sparsity_per_layer())
    job.mutable_attention()->set_sparsity_per_layer(from.attention().sparsity_per_layer());
}

void inherit_from_routers(v1::Job& job, const Begun& begun) {
  if (!job.calibrate().has_from()) return;
  const v1::Job from = begun && begun->calibrate().has_from() ? *begun : stored_job(job.calibrate().from());
  take_attention(from, job);
  if (job.calibrate().sparsity().empty()) *job.mutable_calibrate()->mutable_sparsity() = from.calibrate().sparsity();
}

double default_shift(const v1::Job& job) {
  return job.model().sampling().has_shift() ? job.model().sampling().shift() : model::SamplerSettings().shift;
}

// These defaults follow keys that may change while training goes on: the steps, and the sampler's shift.
template <typename Section>
void keep_defaults(Section& section, const Section& began, const v1::Job& begun) {
  if (!section.has_warmup_steps()) section.set_warmup_steps(began.warmup_steps());
  if (!section.has_shift() && began.shift() == default_shift(begun)) section.set_shift(began.shift());
}

void keep_defaults(v1::Job& job, const Begun& pretrained, const Begun& tuned) {
  if (job.has_pretrain() && pretrained && pretrained->has_pretrain())
    keep_defaults(*job.mutable_pretrain(), pretrained->pretrain(), *pretrained);
  if (!tuned || !tunes(*tuned)) return;
  if (job.has_finetune() && tuned->has_finetune()) keep_defaults(*job.mutable_finetune(), tuned->finetune(), *tuned);
  // So does the level, which is by default the highest.
  const double level = tuned_sparsity(*tuned);
  if (std::ranges::count(job.calibrate().sparsity(), level) > 0) default_tuned_sparsity(job, level);
}

// These follow model.sampling and sampling_steps, which may change too.
void keep_few_step_defaults(v1::Job& job, const Begun& begun) {
  if (!job.has_few_step() || !begun || !begun->has_few_step()) return;
  v1::FewStep& own = *job.mutable_few_step();
  const v1::FewStep& began = begun->few_step();
  if (!own.has_shift()) own.set_shift(began.shift());
  if (!own.has_guidance()) own.set_guidance(began.guidance());
  const int steps =
      own.has_sampling_steps()
          ? own.sampling_steps()
          : std::stoi(settings::rule_of(*v1::FewStep::descriptor()->FindFieldByName("sampling_steps")).fallback());
  if (has_critic(job) || has_critic(*begun)) return;
  if (steps < began.fewest_steps() || began.most_steps() % steps != 0) return;
  if (!own.has_fewest_steps()) own.set_fewest_steps(began.fewest_steps());
  if (!own.has_most_steps()) own.set_most_steps(began.most_steps());
}

bool is_of_wan22(const v1::Job& job) { return model_spec(job).kind != model::wan21().kind; }

// The coordinator plans without reading files, so the job has to say what they are.
void inherit_kind(v1::Job& job) {
  if (!job.model().has_base()) return;
  v1::Model& model = *job.mutable_model();
  const model::ModelSpec stored = model::identify_model(model.base(), model.low_noise()).spec;
  if (!model.has_kind()) settings::add_value(model, *v1::Model::descriptor()->FindFieldByName("kind"), stored.kind);
  if (stored.has_experts() && !model.has_boundary()) model.set_boundary(stored.sampler.boundary);
  // So that `sla2 check` shows what has been read from their names.
  for (v1::GivenLora& lora : *model.mutable_loras()) {
    if (!stored.has_experts() || lora.has_expert()) continue;
    const std::optional<size_t> named = model::expert_named_by(lora.path());
    lora.set_expert(!named        ? v1::GivenLora::EXPERT_BOTH
                    : *named == 0 ? v1::GivenLora::EXPERT_HIGH_NOISE
                                  : v1::GivenLora::EXPERT_LOW_NOISE);
  }
}

std::string size_of(const model::VideoSize& video) { return fmt::format("{}x{}", video.width, video.height); }

// Wan2.1's are the keys' own fallbacks.
void inherit_video(v1::Job& job) {
  if (!is_of_wan22(job) || !job.has_data()) return;
  const model::ModelSpec spec = model_spec(job);
  v1::Data& data = *job.mutable_data();
  if (data.size().empty()) data.add_size(size_of(spec.video));
  if (data.frames().empty()) data.add_frames(static_cast<int32_t>(spec.video.frames));
  if (!data.has_fps()) data.set_fps(spec.fps);
}

v1::Job settings_of(const model::StoredSampling& stored, const v1::Job& heir) {
  v1::Job job;
  // Every diffusers folder has a scheduler. That alone must not change what an older job file means.
  if (!stored.is_stated && !is_of_wan22(heir) && !heir.model().has_sampling() && !heir.data().has_prompts()) return job;
  v1::Sampling& sampling = *job.mutable_model()->mutable_sampling();
  sampling.set_steps(static_cast<int32_t>(stored.sampler.steps));
  sampling.set_guidance(stored.sampler.guidance);
  sampling.set_shift(stored.sampler.shift);
  if (stored.sampler.solver == model::Solver::kEuler) sampling.set_sampler(v1::Sampling::SAMPLER_EULER);
  const v1::Sampling& own = heir.model().sampling();
  if (stored.sampler.low_noise_guidance && (!own.has_guidance() || own.guidance() == stored.sampler.guidance))
    sampling.set_low_noise_guidance(*stored.sampler.low_noise_guidance);
  if (!own.sigmas().empty()) {
    sampling.clear_steps();
  } else if ((!own.has_steps() || own.steps() == stored.sampler.steps) && !own.has_shift() &&
             own.sampler() != v1::Sampling::SAMPLER_UNIPC) {
    sampling.mutable_sigmas()->Assign(stored.sampler.sigmas.begin(), stored.sampler.sigmas.end());
  }
  if (stored.int8_linear) job.mutable_linear()->set_quantization(v1::Linear::QUANTIZATION_INT8);
  if (!stored.negative_prompt.empty()) sampling.set_negative_prompt(stored.negative_prompt);
  if (!stored.video) return job;
  job.mutable_data()->add_size(size_of(*stored.video));
  job.mutable_data()->add_frames(static_cast<int32_t>(stored.video->frames));
  return job;
}

void inherit_sampling(v1::Job& job, const Begun& begun) {
  if (!job.model().has_base() && !is_of_wan22(job)) return;
  const model::ModelSpec spec = model_spec(job);
  const v1::Job from = settings_of(
      job.model().has_base() ? model::read_sampling(job.model().base(), spec) : model::StoredSampling{spec.sampler},
      job);
  if (from.model().has_sampling()) {
    v1::Sampling sampling = from.model().sampling();
    sampling.MergeFrom(job.model().sampling());
    *job.mutable_model()->mutable_sampling() = sampling;
  }
  if (from.has_linear() && !job.has_linear() && tunes(job)) *job.mutable_linear() = from.linear();
  if (!job.data().has_prompts()) return;
  const v1::Data& data = begun ? begun->data() : from.data();
  if (job.data().size().empty()) *job.mutable_data()->mutable_size() = data.size();
  if (job.data().frames().empty()) *job.mutable_data()->mutable_frames() = data.frames();
}

void inherit_levels(v1::Job& job, const Begun& begun) {
  const v1::Calibrate& own = job.calibrate();
  if (!job.has_calibrate() || own.has_timesteps() || own.has_shift() || own.has_sigma()) return;
  const v1::Training from = begun ? settings::training_of(begun->calibrate()) : settings::training_of(job.finetune());
  // A job as `sla2 check` prints it spells fine-tuning's defaults out, and must load as it was.
  const bool are_defaults = from.timesteps() != v1::TIMESTEPS_LOGIT_NORMAL && !from.has_sigma() &&
                            from.shift() == model::SamplerSettings().shift && !job.model().has_sampling();
  if (are_defaults && !begun) return;
  if (from.has_timesteps()) job.mutable_calibrate()->set_timesteps(from.timesteps());
  if (from.has_shift()) job.mutable_calibrate()->set_shift(from.shift());
  if (begun && !from.has_shift() && job.model().has_sampling())
    job.mutable_calibrate()->set_shift(default_shift(*begun));
  if (from.has_sigma()) *job.mutable_calibrate()->mutable_sigma() = from.sigma();
}

// `begun` gives the stored job if a stage's training is kept, or with no stage if any is.
void fill_in(v1::Job& job, const std::function<Begun(v1::Stage)>& begun) {
  const v1::Stage first_tuning = job.has_finetune() ? v1::STAGE_FINETUNE : v1::STAGE_FEW_STEP;
  try {
    inherit_kind(job);
    inherit_from_checkpoint(job, begun(v1::STAGE_FINETUNE));
    inherit_from_routers(job, begun(v1::STAGE_CALIBRATE));
    inherit_attention(job, begun(first_tuning));
    inherit_sampling(job, begun(v1::STAGE_UNSPECIFIED));
  } catch (const InputError& error) {
    spdlog::debug("{}", error.what());
  }
  inherit_video(job);
  inherit_levels(job, begun(v1::STAGE_CALIBRATE));
  keep_defaults(job, begun(v1::STAGE_PRETRAIN), begun(first_tuning));
  keep_few_step_defaults(job, begun(v1::STAGE_FEW_STEP));
}

}  // namespace

void inherit(v1::Job& job, const Artifacts& artifacts, const v1::Rerun& rerun, bool is_variant) {
  try {
    Begun stored;
    std::vector<TaskRevision> revision;
    if (holds_a_job(job.output())) {
      stored = stored_job(job.output());
      v1::Job going_on = job;
      fill_in(going_on, [&](v1::Stage) { return stored; });
      // Only going back to the start changes what is kept, and another step may not be there.
      const bool starts_over = rerun.has_from_step() && rerun.from_step() == 0;
      revision = review(resolve_job(going_on), artifacts, starts_over ? rerun : v1::Rerun(), /*among_variants=*/true);
    }
    // A variant's folder does not hold the training that it shares.
    const auto still_shares = [&](v1::Stage stage) {
      return is_variant && std::ranges::any_of(revision, [&](const TaskRevision& one) {
               return one.task.stage() == stage && plan_of(stage).is_shared && one.fate == Fate::kNew &&
                      !one.has_other_settings;
             });
    };
    fill_in(job, [&](v1::Stage stage) {
      return keeps_training(revision, stage) || still_shares(stage) ? stored : std::nullopt;
    });
  } catch (const InputError&) {
    return;
  }
}

}  // namespace sla2
