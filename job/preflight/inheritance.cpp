#include "job/preflight/inheritance.h"

#include <fmt/core.h>

#include <optional>

#include "base/error.h"
#include "job/output/output_folder.h"
#include "job/spec/job_model.h"
#include "job/spec/settings.h"
#include "model/files/stored_sampling.h"
#include "model/spec/geometry.h"

namespace sla2 {
namespace {

using Begun = std::optional<v1::Job>;

v1::Job settings_of(const model::RouterSettings& router) {
  v1::Job job;
  v1::Attention& attention = *job.mutable_attention();
  settings::add_value(attention, *v1::Attention::descriptor()->FindFieldByName("method"), router.scheme.method);
  attention.set_order(router.scheme.tiles ? v1::Attention::ORDER_TILES : v1::Attention::ORDER_RASTER);
  attention.set_tail(router.scheme.centroids ? v1::Attention::TAIL_CENTROID : v1::Attention::TAIL_LINEAR);
  job.mutable_finetune()->set_sparsity(router.sparsity);
  return job;
}

// A job that tunes a converted model further keeps its kind of attention and its sparsity, unless it gives others.
void inherit_attention(v1::Job& job, const Begun& begun) {
  if (!job.has_finetune() || job.has_calibrate()) return;
  const std::optional<model::RouterSettings> router = base_router_settings(job.model());
  if (!router) return;
  const v1::Job from = begun.value_or(settings_of(*router));
  v1::Attention& attention = *job.mutable_attention();
  if (!attention.has_method()) attention.set_method(from.attention().method());
  if (!attention.has_order()) attention.set_order(from.attention().order());
  if (!attention.has_tail()) attention.set_tail(from.attention().tail());
  if (!job.finetune().has_sparsity()) job.mutable_finetune()->set_sparsity(from.finetune().sparsity());
}

v1::Job settings_of(const model::StoredSampling& stored, const v1::Job& heir) {
  v1::Job job;
  // Every diffusers folder has a scheduler. That alone must not change what an older job file means.
  if (!stored.is_stated && !heir.model().has_sampling() && !heir.data().has_prompts()) return job;
  v1::Sampling& sampling = *job.mutable_model()->mutable_sampling();
  sampling.set_steps(static_cast<int32_t>(stored.sampler.steps));
  sampling.set_guidance(stored.sampler.guidance);
  sampling.set_shift(stored.sampler.shift);
  if (!stored.negative_prompt.empty()) sampling.set_negative_prompt(stored.negative_prompt);
  if (!stored.grid) return job;
  const auto [frames, width, height] = model::video_size_of(*stored.grid);
  job.mutable_data()->add_size(fmt::format("{}x{}", width, height));
  job.mutable_data()->add_frames(static_cast<int32_t>(frames));
  return job;
}

void inherit_sampling(v1::Job& job, const Begun& begun) {
  if (!job.model().has_base()) return;
  const v1::Job from = begun ? *begun : settings_of(model::read_sampling(job.model().base()), job);
  if (from.model().has_sampling()) {
    v1::Sampling sampling = from.model().sampling();
    sampling.MergeFrom(job.model().sampling());
    *job.mutable_model()->mutable_sampling() = sampling;
  }
  if (!job.data().has_prompts()) return;
  if (job.data().size().empty()) *job.mutable_data()->mutable_size() = from.data().size();
  if (job.data().frames().empty()) *job.mutable_data()->mutable_frames() = from.data().frames();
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
  if (from.has_sigma()) *job.mutable_calibrate()->mutable_sigma() = from.sigma();
}

}  // namespace

void inherit(v1::Job& job) {
  try {
    const Begun begun = has_begun(job.output()) ? Begun(stored_job(job.output())) : std::nullopt;
    inherit_attention(job, begun);
    inherit_sampling(job, begun);
    inherit_levels(job, begun);
  } catch (const InputError&) {
    return;
  }
}

}  // namespace sla2
