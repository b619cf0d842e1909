#include "job/output/checkpoint_folder.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/files.h"
#include "base/object_address.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr int kFormatVersion = 2;
constexpr std::string_view kPrefix = "step-";

}  // namespace

int64_t step_of(const fs::path& checkpoint) {
  const std::string name = checkpoint.filename();
  const char* end = name.data() + name.size();
  int64_t step = 0;
  const bool is_named_so =
      name.starts_with(kPrefix) && std::from_chars(name.data() + kPrefix.size(), end, step).ptr == end;
  return is_named_so ? std::max<int64_t>(step, 0) : 0;
}

std::vector<int64_t> CheckpointFolder::steps() const {
  std::vector<int64_t> steps;
  if (!fs::exists(folder_)) return steps;
  for (const fs::path& entry : fs::directory_iterator(folder_)) {
    if (step_of(entry) > 0) steps.push_back(step_of(entry));
  }
  std::ranges::sort(steps, std::greater{});
  return steps;
}

int64_t CheckpointFolder::newest_before(int64_t limit) const {
  for (const int64_t step : steps()) {
    if (step < limit) return step;
  }
  return 0;
}

int64_t CheckpointFolder::newest_complete_before(int64_t limit) const {
  for (const int64_t step : steps()) {
    const std::optional<CheckpointManifest> listed = step < limit ? manifest(step) : std::nullopt;
    const auto is_there = [&](const auto& file) { return fs::exists(path(step) / file.first); };
    if (listed && std::ranges::all_of(listed->checksums, is_there)) return step;
  }
  return 0;
}

std::string CheckpointFolder::describe() const {
  const std::vector<int64_t> all = steps();
  if (all.empty()) return "it has none";
  return fmt::format("it has {} {}", all.size() == 1 ? "that of step" : "those of steps",
                     fmt::join(all.rbegin(), all.rend(), ", "));
}

// A file that cannot be read throws instead: a storage fault that passes must not cost a good checkpoint.
std::optional<CheckpointManifest> CheckpointFolder::manifest(int64_t step) const {
  if (!fs::exists(manifest_path(step))) return std::nullopt;
  try {
    const auto json = nlohmann::json::parse(read_file(manifest_path(step)));
    CheckpointManifest manifest{.version = json.at("format_version")};
    if (manifest.version > kFormatVersion) {
      throw InputError(fmt::format("{} has format version {}, and this release reads up to {}; upgrade sla2",
                                   path(step).string(), manifest.version, kFormatVersion));
    }
    manifest.checksums = json.at("xxh3").get<std::map<std::string, std::string>>();
    if (!std::ranges::all_of(manifest.checksums, [](const auto& file) { return stays_below(file.first); }))
      return std::nullopt;
    for (const nlohmann::json& stored : manifest.version > 1 ? json.at("inputs") : nlohmann::json::array()) {
      v1::Artifact& input = *manifest.origin.add_inputs();
      input.set_role(stored.at("role").get<std::string>());
      input.set_path(stored.at("path").get<std::string>());
      input.set_digest(stored.at("digest").get<std::string>());
    }
    return json.at("step") == step && !manifest.checksums.empty() ? std::optional(manifest) : std::nullopt;
  } catch (const nlohmann::json::exception&) {
    return std::nullopt;
  }
}

std::string CheckpointFolder::manifest_json(int64_t step, const v1::Provenance& origin,
                                            const std::map<std::string, std::string>& checksums) {
  nlohmann::json inputs = nlohmann::json::array();
  for (const v1::Artifact& input : origin.inputs()) {
    inputs.push_back({{"role", input.role()}, {"path", input.path()}, {"digest", input.digest()}});
  }
  const nlohmann::json json{
      {"format_version", kFormatVersion}, {"step", step}, {"inputs", inputs}, {"xxh3", checksums}};
  return json.dump(2) + "\n";
}

fs::path CheckpointFolder::path(int64_t step) const { return folder_ / fmt::format("{}{:06}", kPrefix, step); }

}  // namespace sla2
