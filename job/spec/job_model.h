#pragma once

#include <optional>
#include <string>
#include <vector>

#include "job/spec/job_tuning.h"
#include "model/files/stored_router.h"
#include "model/spec/dit_config.h"
#include "model/spec/model_spec.h"
#include "model/spec/sampler_settings.h"
#include "sla2/v1/job.pb.h"

// The model that a job names, read as its loader reads it but for the values of its weights. Faults are InputErrors.
namespace sla2 {

/// It reads no file, since the coordinator plans by it.
model::ModelSpec model_spec(const v1::Model& model);
inline model::ModelSpec model_spec(const v1::Job& job) { return model_spec(job.model()); }

/// Those of model.base, in the order of its parts.
std::vector<std::string> transformer_sources(const v1::Model& model);
/// Whether the LoRA is added to that part.
bool is_for(const v1::GivenLora& lora, const model::ModelPart& part);

/// Where the job's text encoder and its codec come from.
const std::string& text_encoder_source(const v1::Model& model);
const std::string& codec_source(const v1::Model& model);

/// From model.new, with the width of umT5.
model::DitConfig new_config(const v1::Model& model);
/// From model.new, or from the base model's files. Of those it needs only config.json. A new model's text
/// encoder without one is taken for umT5. The base has to be of the job's kind.
model::DitConfig transformer_config(const v1::Model& model);

/// These look at whatever weights are there. With `must_load`, they have to be.
void check_text_encoder(const v1::Model& model, bool must_load);
void check_codec(const v1::Model& model, bool must_load);

/// The job's attention. Keys that its method has no use for are left out.
model::Scheme scheme_of(const v1::Job& job);

/// The job's model.sampling, or else what the base's folder says, or else the defaults of its kind.
model::SamplerSettings sampler_of(const v1::Model& model);
/// What a part is guided by, where a job asks for this strength.
double guidance_of(const v1::Model& model, const model::ModelPart& part, double strength);

/// Whether the evaluate section gives prompts to sample.
inline bool has_samples(const v1::Job& job) {
  return !job.evaluate().prompts().empty() || job.evaluate().has_prompts_file() ||
         job.evaluate().held_out_prompts() > 0;
}

/// 0 stands for all. By default there is a second, for the day that the newest turns out to be damaged.
inline int64_t checkpoints_kept(const v1::Training& settings) {
  return settings.has_keep_checkpoints() ? settings.keep_checkpoints() : 2;
}

/// Those of a base model that has been converted before; with two experts, the first's.
std::optional<model::RouterSettings> base_router_settings(const v1::Model& model);

}  // namespace sla2
