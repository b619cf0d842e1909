#include "job/spec/job_model.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/error.h"
#include "job/spec/settings.h"
#include "model/files/awaited_parts.h"
#include "model/files/finite_weights.h"
#include "model/files/stored_model.h"
#include "model/files/stored_parts.h"
#include "model/files/stored_sampling.h"

namespace sla2 {
namespace {

bool has_weights(const std::string& source, model::Part part) {
  const model::PartFiles files(source, part);
  return !files.weights().empty();
}

bool has_transformer_weights(const v1::Model& model) {
  return has_weights(transformer_sources(model).front(), model::Part::kDit);
}

// The one input that a check lets pass and a run refuses: a model of which only config.json is there yet.
bool is_only_described(const v1::Model& model, const std::string& source, model::Part part) {
  if (model::awaits_download(source, part, source == model.base())) return true;
  if (source == model.base()) return !has_transformer_weights(model);
  if (has_weights(source, part)) return false;
  return model::PartFiles(source, part).config().has_value();
}

}  // namespace

model::ModelSpec model_spec(const v1::Model& model) {
  const std::vector<settings::Value> words =
      settings::values_of(model, *v1::Model::descriptor()->FindFieldByName("kind"));
  const auto found = std::ranges::find(model::model_specs(), words.empty() ? "" : settings::spell(words.front()),
                                       &model::ModelSpec::kind);
  model::ModelSpec spec = found == model::model_specs().end() ? model::wan21() : *found;
  if (spec.has_experts() && model.has_boundary()) spec.sampler.boundary = model.boundary();
  return spec;
}

std::vector<std::string> transformer_sources(const v1::Model& model) {
  return model::find_transformers(model.base(), model.low_noise());
}

bool is_for(const v1::GivenLora& lora, const model::ModelPart& part) {
  if (!model::is_expert(part.name) || lora.expert() == v1::GivenLora::EXPERT_BOTH) return true;
  if (!lora.has_expert()) return model::expert_named_by(lora.path()).value_or(part.index()) == part.index();
  return (lora.expert() == v1::GivenLora::EXPERT_LOW_NOISE) == (part.name == model::kLowNoise);
}

const std::string& text_encoder_source(const v1::Model& model) {
  return model.has_text_encoder() ? model.text_encoder() : model.base();
}

const std::string& codec_source(const v1::Model& model) { return model.has_vae() ? model.vae() : model.base(); }

model::DitConfig new_config(const v1::Model& model) {
  const v1::NewModel& sizes = model.new_();
  const model::ModelSpec spec = model_spec(model);
  return {.dim = sizes.dim(),
          .heads = sizes.heads(),
          .layers = sizes.layers(),
          .ffn_dim = sizes.ffn_dim(),
          .latents = spec.latents,
          .picture = spec.picture};
}

model::DitConfig transformer_config(const v1::Model& model) {
  const model::ModelSpec spec = model_spec(model);
  if (!model.has_new_()) {
    const model::StoredModel stored = model::identify_model(model.base(), model.low_noise());
    if (stored.spec.kind == spec.kind) return stored.config;
    throw InputError(fmt::format("{} is {}, and model.kind is {}; write {}", model.base(), stored.spec.title, spec.kind,
                                 stored.spec.kind));
  }
  model::DitConfig config = new_config(model);
  const model::PartFiles encoder(model.text_encoder(), model::Part::kTextEncoder);
  if (encoder.config()) config.text_dim = model::text_encoder_width(model.text_encoder());
  return config;
}

void check_text_encoder(const v1::Model& model, bool must_load) {
  const std::string& source = text_encoder_source(model);
  if (!must_load && is_only_described(model, source, model::Part::kTextEncoder)) return;
  const model::StoredT5 t5 = model::index_t5({source, model::Part::kTextEncoder});
  model::check_finite(t5.weights, model::parameter_shapes(t5.config));
  const int64_t width = t5.config.width;
  // The original config.json does not give the width.
  if (model.has_new_() || !has_transformer_weights(model)) return;
  if (const int64_t expected = transformer_config(model).text_dim; width != expected) {
    throw InputError(fmt::format("{} takes text features of width {}, but the text encoder gives {}", model.base(),
                                 expected, width));
  }
}

void check_codec(const v1::Model& model, bool must_load) {
  const std::string& source = codec_source(model);
  if (model::is_pixels_source(source)) return model::check_latents(source, model::kWan21Latents, model_spec(model));
  if (!must_load && is_only_described(model, source, model::Part::kCodec)) return;
  const model::StoredVae vae = model::index_vae({source, model::Part::kCodec});
  model::check_latents(source, vae.config.latents, model_spec(model));
  model::check_finite(vae.weights, model::parameter_shapes(vae.config));
}

model::Scheme scheme_of(const v1::Job& job) {
  const v1::Attention& attention = job.attention();
  const auto word_of = [&](const char* key, const std::string& otherwise) {
    const std::vector<settings::Value> words =
        settings::values_of(attention, *v1::Attention::descriptor()->FindFieldByName(key));
    return words.empty() ? otherwise : settings::spell(words.front());
  };
  const model::MethodSpec& method = model::find_method(word_of("method", model::Scheme().method));
  return {method.name, method.takes_order ? word_of("order", model::kRaster) : model::kRaster,
          method.is_sla2 && attention.tail() == v1::Attention::TAIL_CENTROID};
}

model::SamplerSettings sampler_of(const v1::Model& model) {
  const model::ModelSpec spec = model_spec(model);
  if (!model.has_sampling()) return model.has_base() ? model::read_sampling(model.base(), spec).sampler : spec.sampler;
  const v1::Sampling& sampling = model.sampling();
  model::SamplerSettings sampler{.steps = sampling.steps(),
                                 .guidance = sampling.guidance(),
                                 .shift = sampling.shift(),
                                 .boundary = spec.sampler.boundary};
  if (sampling.has_low_noise_guidance()) sampler.low_noise_guidance = sampling.low_noise_guidance();
  if (!sampling.sigmas().empty()) sampler.take_sigmas({sampling.sigmas().begin(), sampling.sigmas().end()});
  if (sampling.has_steps()) sampler.steps = sampling.steps();
  if (sampling.has_sampler())
    sampler.solver = sampling.sampler() == v1::Sampling::SAMPLER_EULER ? model::Solver::kEuler : model::Solver::kUniPc;
  return sampler;
}

double guidance_of(const v1::Model& model, const model::ModelPart& part, double strength) {
  if (part.index() == 0) return strength;
  model::SamplerSettings sampler = sampler_of(model);
  sampler.guide_by(strength);
  return sampler.guidance_of(part.index());
}

std::optional<model::RouterSettings> base_router_settings(const v1::Model& model) {
  const std::optional<std::filesystem::path> file =
      model.has_base() ? model::find_router(transformer_sources(model).front()) : std::nullopt;
  if (!file) return std::nullopt;
  return model::parse_router_metadata(model::index_safetensors(*file).metadata, *file);
}

}  // namespace sla2
