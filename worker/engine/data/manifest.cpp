#include "worker/engine/data/manifest.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "base/error.h"
#include "worker/engine/data/newer_format.h"

namespace sla2 {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Shape, frames, width, height)

namespace data {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Entry, name, shape, latents, text, start)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Skipped, name, reason)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Manifest, training, held_out, skipped, text_width, empty_text)

namespace {

constexpr int kVersion = 1;

int32_t count_clips(const std::vector<Entry>& entries) {
  std::set<std::string_view> names;
  for (const Entry& entry : entries) names.insert(entry.name);
  return static_cast<int32_t>(names.size());
}

}  // namespace

std::string manifest_to_json(const Manifest& manifest) {
  nlohmann::json json = manifest;
  json["format_version"] = kVersion;
  return json.dump(1) + "\n";
}

Manifest manifest_from_json(std::string_view json) {
  try {
    const nlohmann::json parsed = nlohmann::json::parse(json);
    const int version = parsed.at("format_version");
    if (version > kVersion) throw NewerFormat("the list of prepared clips, dataset.json,", version, kVersion);
    return parsed.get<Manifest>();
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
      report.set_tokens(std::max(report.tokens(), static_cast<int32_t>(entry.shape.tokens())));
    }
  }
  return report;
}

}  // namespace data
}  // namespace sla2
