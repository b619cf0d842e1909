#pragma once

#include <optional>
#include <string>

#include "model/dit_config.h"
#include "model/stored_router.h"
#include "sla2/v1/job.pb.h"

// The model that a job names, read as its loader reads it but for the values of its weights. Faults are InputErrors.
namespace sla2 {

/// Where the job's text encoder and its codec come from.
const std::string& text_encoder_source(const v1::Model& model);
const std::string& codec_source(const v1::Model& model);

/// From model.new, or from the base model's files. Of those it needs only config.json.
model::DitConfig transformer_config(const v1::Model& model);

/// These look at whatever weights are there. With `must_load`, they have to be.
void check_text_encoder(const v1::Model& model, bool must_load);
void check_codec(const v1::Model& model, bool must_load);

/// The job's attention. Keys that its method has no use for are left out.
model::Scheme scheme_of(const v1::Job& job);

/// Those of a base model that has been converted before.
std::optional<model::RouterSettings> base_router_settings(const v1::Model& model);

/// A job that tunes a converted model further keeps its kind of attention and its sparsity, unless it gives others.
/// Sets those keys in a job that is not resolved yet. A base model that cannot be read is left for check_inputs().
void inherit_from_base(v1::Job& job);

}  // namespace sla2
