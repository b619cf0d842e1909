#include "worker/engine/data/manifest.h"

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>
#include <set>

#include "base/error.h"
#include "worker/engine/data/newer_format.h"

namespace sla2 {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Shape, frames, width, height)

namespace data {

// NOLINTBEGIN(misc-use-internal-linkage): the library finds them by their arguments' namespace.
void to_json(nlohmann::json& json, const Entry& entry) {
  json = {{"name", entry.name},
          {"shape", entry.shape},
          {"latents", entry.latents},
          {"text", entry.text},
          {"start", entry.start}};
  if (!entry.picture.empty()) json["picture"] = entry.picture;
}

void from_json(const nlohmann::json& json, Entry& entry) {
  entry = {json.at("name"), json.at("shape"), json.at("latents"),
           json.at("text"), json.at("start"), json.value("picture", "")};
}
// NOLINTEND(misc-use-internal-linkage)

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Skipped, name, reason)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Manifest, training, held_out, skipped, text_width, empty_text)

namespace {

// Version 2 is written only with pictures or other latents than Wan2.1's.
constexpr int kVersion = 2;

int32_t count_clips(const std::vector<Entry>& entries) {
  std::set<std::string_view> names;
  for (const Entry& entry : entries) names.insert(entry.name);
  return static_cast<int32_t>(names.size());
}

}  // namespace

std::string manifest_to_json(const Manifest& manifest) {
  nlohmann::json json = manifest;
  const bool has_pictures =
      std::ranges::any_of(std::array{&manifest.training, &manifest.held_out}, [](const auto* entries) {
        return std::ranges::any_of(*entries, [](const Entry& entry) { return !entry.picture.empty(); });
      });
  json["format_version"] = 1;
  if (has_pictures || manifest.space != model::kWan21Latents)
    json.update(
        {{"format_version", kVersion}, {"channels", manifest.space.channels}, {"stride", manifest.space.stride}});
  return json.dump(1) + "\n";
}

Manifest manifest_from_json(std::string_view json) {
  try {
    const nlohmann::json parsed = nlohmann::json::parse(json);
    const int version = parsed.at("format_version");
    if (version > kVersion) throw NewerFormat("the list of prepared clips, dataset.json,", version, kVersion);
    auto manifest = parsed.get<Manifest>();
    if (version > 1) manifest.space = {parsed.at("channels"), parsed.at("stride")};
    if (manifest.space == model::kWan21Latents || manifest.space == model::kWan22Latents) return manifest;
    throw InputError("the list of prepared clips is damaged: no codec has its channels and stride");
  } catch (const nlohmann::json::exception& error) {
    throw InputError(std::string("the list of prepared clips is damaged: ") + error.what());
  }
}

v1::DataReport data_report(const Manifest& manifest) {
  v1::DataReport report;
  report.set_training(count_clips(manifest.training));
  report.set_held_out(count_clips(manifest.held_out));
  for (const Skipped& skipped : manifest.skipped) {
    v1::SkippedClip& clip = *report.add_skipped();
    clip.set_path(skipped.name);
    clip.set_reason(skipped.reason);
  }
  for (const auto* entries : {&manifest.training, &manifest.held_out}) {
    for (const Entry& entry : *entries) {
      report.set_tokens(std::max(report.tokens(), static_cast<int32_t>(entry.shape.grid(manifest.space).tokens())));
    }
  }
  return report;
}

}  // namespace data
}  // namespace sla2
