#include "model/files/awaited_parts.h"

#include <algorithm>

#include "base/object_address.h"
#include "model/files/hub_cache.h"
#include "model/files/json_file.h"
#include "model/files/stored_model.h"
#include "model/files/stored_parts.h"

namespace sla2::model {

namespace fs = std::filesystem;

bool is_named(const std::string& source) {
  std::error_code absent;
  return is_hub_name(source) && !fs::exists(source, absent);
}

bool awaits_download(const std::string& source, Part part, bool is_base) {
  if (is_address(source)) return true;
  if (!is_named(source) || (part == Part::kCodec && is_pixels_source(source))) return false;
  const auto lacks_weights = [&](const std::string& one) { return PartFiles(one, part).weights().empty(); };
  if (part == Part::kDit) return std::ranges::any_of(find_transformers(source), lacks_weights);
  // In Wan's own layout, a part that is not there is looked for in the transformer's folder.
  const fs::path location = PartFiles(source, part).location();
  return (is_base && fs::is_directory(location) && location == PartFiles(source, Part::kDit).location()) ||
         lacks_weights(source);
}

std::optional<std::string> encoder_named_by(const std::string& source) {
  resolve_model(source);
  try {
    const std::optional<fs::path> file = PartFiles(source, Part::kTextEncoder).named_in();
    return file ? std::optional(JsonFile(*file).get<std::string>("name")) : std::nullopt;
  } catch (const NotCached& missing) {
    return *missing.name;
  }
}

}  // namespace sla2::model
