#include "worker/engine/data/holdout.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <nlohmann/json.hpp>
#include <numeric>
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
std::optional<bool> was_held_out(const Split& split, const ListedClip& clip, const std::vector<std::string>& keys) {
  const auto has_a_key = [&](const std::set<std::string>& side) {
    return std::ranges::any_of(keys, [&](const std::string& key) { return side.contains(key); });
  };
  const bool trained = has_a_key(split.trained);
  if (trained != has_a_key(split.held_out)) return !trained;
  const bool was_on_both = split.trained.contains(clip.name) && split.held_out.contains(clip.name);
  // The scenes of a job's only video share a name that says nothing of their sides.
  if (clip.scene.is_alone || !was_on_both) {
    if (split.trained.contains(clip.name)) return false;
    if (split.held_out.contains(clip.name)) return true;
  }
  return trained ? std::optional(false) : std::nullopt;
}

using Group = std::vector<size_t>;

// The usable clips, each with its copies and with the other scenes of its video.
std::vector<Group> group_alike(const ClipList& list, const std::vector<Finding>& findings) {
  std::vector<size_t> leaders(list.clips.size());
  std::iota(leaders.begin(), leaders.end(), 0);
  const auto leader_of = [&](size_t clip) {
    while (leaders[clip] != clip) clip = leaders[clip] = leaders[leaders[clip]];
    return clip;
  };
  std::map<std::string_view, size_t> first_with;
  const auto join_by = [&](std::string_view trait, size_t clip) {
    leaders[leader_of(clip)] = leader_of(first_with.try_emplace(trait, clip).first->second);
  };
  Group usable;
  for (size_t clip = 0; clip < list.clips.size(); ++clip) {
    if (!list.clips[clip].fault.empty()) continue;
    usable.push_back(clip);
    join_by(list.clips[clip].name, clip);
    if (findings.empty() || findings[clip].digest.empty()) continue;
    join_by(findings[clip].digest, clip);
    join_by(findings[clip].plan.opening, clip);
  }
  std::map<size_t, Group> by_leader;
  for (const size_t clip : usable) by_leader[leader_of(clip)].push_back(clip);
  std::vector<Group> groups;
  if (by_leader.size() == 1 && usable.size() > 1) {
    spdlog::warn("all clips are copies or scenes of one, so it is on both sides, which flatters the held-out loss");
    for (const size_t clip : usable) groups.push_back({clip});
  } else {
    for (auto& led : by_leader) groups.push_back(std::move(led.second));
  }
  return groups;
}

// Each new group draws a lot from the seed and its first name, and the lowest lots that fit are held out.
void hold_out_by_lot(const std::vector<Group>& groups, const ClipList& list, const v1::Job& job, size_t usable,
                     std::set<size_t>& held_out) {
  std::map<std::string, const Group*> lots;
  for (const Group& group : groups) {
    const ListedClip& first = list.clips[group.front()];
    const std::string seeded = fmt::format("{} {}", job.seed(), first.name);
    if (!lots.emplace(digest(seeded), &group).second)
      lots.emplace(digest(fmt::format("{} {}", seeded, group.front())), &group);
  }
  const size_t share =
      std::clamp<size_t>(std::llround(job.data().holdout() * static_cast<double>(usable)), 1, usable - 1);
  const Group* smallest = nullptr;
  for (const auto& [lot, group] : lots) {
    if (held_out.size() + group->size() <= share) held_out.insert(group->begin(), group->end());
    if (smallest == nullptr || group->size() < smallest->size()) smallest = group;
  }
  if (!held_out.empty() || smallest == nullptr) return;
  held_out.insert(smallest->begin(), smallest->end());
  spdlog::warn("{} of {} clips are held out, since the copies and scenes of {} stay together", held_out.size(), usable,
               list.clips[smallest->front()].name);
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

std::set<size_t> choose_held_out(const ClipList& list, const v1::Job& job, const Split& earlier,
                                 const std::vector<Finding>& findings, const LatentKeys& keys) {
  std::set<size_t> held_out;
  std::vector<Group> new_groups;
  size_t usable = 0;
  for (const Group& group : group_alike(list, findings)) {
    usable += group.size();
    Group new_clips;
    bool has_trained = false;
    for (const size_t clip : group) {
      const std::optional<bool> side =
          was_held_out(earlier, list.clips[clip], keys ? keys(clip) : std::vector<std::string>());
      if (!side) new_clips.push_back(clip);
      if (side == true) held_out.insert(clip);
      has_trained = has_trained || side == false;
    }
    if (new_clips.size() == group.size()) {
      new_groups.push_back(group);
    } else if (!has_trained) {
      held_out.insert(new_clips.begin(), new_clips.end());
    }
  }
  if (usable < 2) return {};
  hold_out_by_lot(new_groups, list, job, usable, held_out);
  if (!held_out.empty() && held_out.size() < usable) return held_out;
  throw InputError(
      fmt::format("every clip that this job {} has gone from {}, and a clip never changes sides; put one "
                  "back, or add a new one",
                  held_out.empty() ? "held out" : "trained on", list.source));
}

}  // namespace sla2::data
