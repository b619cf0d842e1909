#include "worker/engine/data/holdout.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <nlohmann/json.hpp>
#include <optional>

#include "base/digest.h"
#include "base/files.h"
#include "job/output/output_paths.h"
#include "worker/engine/data/newer_format.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;

constexpr int kVersion = 1;

// The contents decide, unless copies of them were on both sides. In doubt, a clip has been trained on.
std::optional<bool> was_held_out(const Split& split, const std::string& name, const std::vector<std::string>& keys) {
  const auto has_a_key = [&](const std::set<std::string>& side) {
    return std::ranges::any_of(keys, [&](const std::string& key) { return side.contains(key); });
  };
  const bool trained = has_a_key(split.trained);
  if (trained != has_a_key(split.held_out)) return !trained;
  if (split.trained.contains(name)) return false;
  if (split.held_out.contains(name)) return true;
  return trained ? std::optional(false) : std::nullopt;
}

void read_if_sound(const fs::path& file, const std::function<void(const std::string&)>& read) {
  try {
    if (fs::exists(file)) read(read_file(file));
  } catch (const NewerFormat&) {
    throw;
  } catch (const InputError&) {
    spdlog::warn("{} is damaged, and is made again", file.string());
  } catch (const nlohmann::json::exception&) {
    spdlog::warn("{} is damaged, and is made again", file.string());
  }
}

}  // namespace

void Split::add(const Manifest& manifest) {
  for (const Entry& entry : manifest.training) trained.insert({entry.name, entry.latents});
  for (const Entry& entry : manifest.held_out) held_out.insert({entry.name, entry.latents});
}

void Split::add_stored(const fs::path& folder) {
  read_if_sound(folder / OutputPaths::kDataset, [&](const std::string& text) { add(manifest_from_json(text)); });
  read_if_sound(folder / OutputPaths::kSplit, [&](const std::string& text) {
    const nlohmann::json json = nlohmann::json::parse(text);
    const int version = json.at("format_version");
    if (version > kVersion) throw NewerFormat((folder / OutputPaths::kSplit).string(), version, kVersion);
    trained.merge(json.at("trained").get<std::set<std::string>>());
    held_out.merge(json.at("held_out").get<std::set<std::string>>());
  });
}

std::string Split::to_json() const {
  return nlohmann::json{{"format_version", kVersion}, {"trained", trained}, {"held_out", held_out}}.dump(1) + "\n";
}

// Each new clip draws a lot from the seed and its own name, and the lowest lots are held out.
std::set<std::string> choose_held_out(const ClipList& list, const v1::Job& job, const Split& earlier,
                                      const LatentKeys& keys) {
  std::set<std::string> names;
  std::map<std::string, const ListedClip*> lots;
  int64_t usable = 0;
  for (size_t index = 0; index < list.clips.size(); ++index) {
    const ListedClip& clip = list.clips[index];
    if (!clip.fault.empty()) continue;
    ++usable;
    const std::optional<bool> side = was_held_out(earlier, clip.name, keys ? keys(index) : std::vector<std::string>());
    if (!side) lots.emplace(digest(std::to_string(job.seed()) + " " + clip.name), &clip);
    if (side.value_or(false)) names.insert(clip.name);
  }
  if (usable < 2) return {};
  const int64_t share =
      std::clamp<int64_t>(std::llround(job.data().holdout() * static_cast<double>(usable)), 1, usable - 1);
  for (auto lot = lots.begin(); lot != lots.end() && std::ssize(names) < share; ++lot) names.insert(lot->second->name);
  if (!names.empty() && std::ssize(names) < usable) return names;
  throw InputError(
      fmt::format("every clip that this job {} has gone from {}, and a clip never changes sides; put one "
                  "back, or add a new one",
                  names.empty() ? "held out" : "trained on", list.source));
}

}  // namespace sla2::data
