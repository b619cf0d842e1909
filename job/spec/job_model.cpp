#include "job/spec/job_model.h"

#include <fmt/core.h>

#include "base/error.h"
#include "job/spec/settings.h"
#include "model/files/stored_dit.h"
#include "model/files/stored_parts.h"
#include "model/files/stored_sampling.h"

namespace sla2 {
namespace {

bool has_weights(const std::string& source, model::Part part) {
  const model::PartFiles files(source, part);
  return !files.weights().empty();
}

// Whether a part can be judged before a worker loads it. Of a model only config.json need be there yet, and a folder of
// its own that has none does not say what it is.
bool can_be_judged(const v1::Model& model, const std::string& source, model::Part part) {
  if (source == model.base()) return has_weights(source, model::Part::kDit);
  const model::PartFiles files(source, part);
  return (files.config() || !std::filesystem::is_directory(files.location())) && has_weights(source, part);
}

}  // namespace

const model::ModelSpec& model_spec(const v1::Job& /*job*/) { return model::kWan21; }

const std::string& text_encoder_source(const v1::Model& model) {
  return model.has_text_encoder() ? model.text_encoder() : model.base();
}

const std::string& codec_source(const v1::Model& model) { return model.has_vae() ? model.vae() : model.base(); }

model::DitConfig transformer_config(const v1::Model& model) {
  if (!model.has_new_()) return model::load_dit_config(model.base());
  const v1::NewModel& sizes = model.new_();
  model::DitConfig config{sizes.dim(), sizes.heads(), sizes.layers(), sizes.ffn_dim()};
  const model::PartFiles encoder(model.text_encoder(), model::Part::kTextEncoder);
  if (encoder.config()) config.text_dim = model::text_encoder_width(model.text_encoder());
  return config;
}

void check_text_encoder(const v1::Model& model, bool must_load) {
  const std::string& source = text_encoder_source(model);
  if (!must_load && !can_be_judged(model, source, model::Part::kTextEncoder)) return;
  const int64_t width = model::index_t5({source, model::Part::kTextEncoder}).config.width;
  // The original config.json does not give the width.
  if (model.has_new_() || !has_weights(model.base(), model::Part::kDit)) return;
  if (const int64_t expected = transformer_config(model).text_dim; width != expected) {
    throw InputError(fmt::format("{} takes text features of width {}, but the text encoder gives {}", model.base(),
                                 expected, width));
  }
}

void check_codec(const v1::Model& model, bool must_load) {
  const std::string& source = codec_source(model);
  if (model::is_pixels_source(source) || (!must_load && !can_be_judged(model, source, model::Part::kCodec))) return;
  model::index_vae({source, model::Part::kCodec});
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
  if (!model.has_sampling())
    return model.has_base() ? model::read_sampling(model.base()).sampler : model::SamplerSettings();
  const v1::Sampling& sampling = model.sampling();
  model::SamplerSettings sampler{sampling.steps(), sampling.guidance(), sampling.shift()};
  if (!sampling.sigmas().empty()) sampler.take_sigmas({sampling.sigmas().begin(), sampling.sigmas().end()});
  if (sampling.has_steps()) sampler.steps = sampling.steps();
  if (sampling.has_sampler())
    sampler.solver = sampling.sampler() == v1::Sampling::SAMPLER_EULER ? model::Solver::kEuler : model::Solver::kUniPc;
  return sampler;
}

std::optional<model::RouterSettings> base_router_settings(const v1::Model& model) {
  const std::optional<std::filesystem::path> file = model.has_base() ? model::find_router(model.base()) : std::nullopt;
  if (!file) return std::nullopt;
  return model::parse_router_metadata(model::index_safetensors(*file).metadata, *file);
}

}  // namespace sla2
