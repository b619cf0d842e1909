#include "job/spec/job_model.h"

#include <fmt/core.h>

#include "base/error.h"
#include "job/spec/settings.h"
#include "model/files/stored_dit.h"
#include "model/files/stored_parts.h"

namespace sla2 {
namespace {

const settings::Field& method_field() { return *v1::Attention::descriptor()->FindFieldByName("method"); }

bool has_weights(const std::string& source, model::Part part) {
  const model::PartFiles files(source, part);
  return !files.weights().empty();
}

// A whole model of which only config.json is there has no place for its other parts yet.
bool is_there(const v1::Model& model, const std::string& source, model::Part part) {
  if (source == model.base() && !has_weights(source, model::Part::kDit)) return false;
  return source == model.base() || has_weights(source, part);
}

}  // namespace

const std::string& text_encoder_source(const v1::Model& model) {
  return model.has_text_encoder() ? model.text_encoder() : model.base();
}

const std::string& codec_source(const v1::Model& model) { return model.has_vae() ? model.vae() : model.base(); }

model::DitConfig transformer_config(const v1::Model& model) {
  if (!model.has_new_()) return model::load_dit_config(model.base());
  const v1::NewModel& sizes = model.new_();
  return {sizes.dim(), sizes.heads(), sizes.layers(), sizes.ffn_dim(), model::text_encoder_width(model.text_encoder())};
}

void check_text_encoder(const v1::Model& model, bool must_load) {
  const std::string& source = text_encoder_source(model);
  if (!must_load && !is_there(model, source, model::Part::kTextEncoder)) return;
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
  if (model::is_pixels_source(source) || (!must_load && !is_there(model, source, model::Part::kCodec))) return;
  model::index_vae({source, model::Part::kCodec});
}

model::Scheme scheme_of(const v1::Job& job) {
  const v1::Attention& attention = job.attention();
  const model::Method method =
      model::parse_method(settings::spell(settings::values_of(attention, method_field()).at(0)));
  const bool is_sla2 = method == model::Method::kSla2;
  return {method, attention.order() == v1::Attention::ORDER_TILES && (is_sla2 || method == model::Method::kSla),
          attention.tail() == v1::Attention::TAIL_CENTROID && is_sla2};
}

std::optional<model::RouterSettings> base_router_settings(const v1::Model& model) {
  const std::optional<std::filesystem::path> file = model.has_base() ? model::find_router(model.base()) : std::nullopt;
  if (!file) return std::nullopt;
  return model::parse_router_metadata(model::index_safetensors(*file).metadata, *file);
}

}  // namespace sla2
