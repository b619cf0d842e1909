#include "worker/engine/checkpoint/checkpoints.h"

#include <spdlog/spdlog.h>

#include <charconv>
#include <nlohmann/json.hpp>
#include <optional>
#include <regex>
#include <set>
#include <thread>
#include <vector>

#include "base/digest.h"
#include "base/error.h"
#include "base/files.h"

namespace sla2::checkpoint {
namespace {

namespace fs = std::filesystem;

constexpr int kFormatVersion = 2;
constexpr std::string_view kManifest = "checkpoint.json";
constexpr std::string_view kPrefix = "step-";
// The second is for the day that the newest turns out to be damaged.
constexpr size_t kCheckpointsKept = 2;
constexpr std::chrono::milliseconds kPoll{20};

using Checksums = std::map<std::string, std::string>;

std::string file_name(const std::string& group, Writer writer) {
  return writer.count == 1 ? group + ".safetensors"
                           : fmt::format("{}-{:05}-of-{:05}.safetensors", group, writer.index + 1, writer.count);
}

std::string receipt_name(int writer) { return fmt::format("receipt-{}.json", writer); }

// By listing the folder: NFS remembers for a while that a name was absent, and a listing makes it look again.
void await_receipts(const fs::path& draft, int writers, const std::stop_token& abandon) {
  std::set<std::string> missing;
  for (int writer = 1; writer < writers; ++writer) missing.insert(receipt_name(writer));
  while (!missing.empty()) {
    if (abandon.stop_requested()) throw std::runtime_error("the save was abandoned");
    std::this_thread::sleep_for(kPoll);
    for (const fs::path& entry : fs::directory_iterator(draft)) missing.erase(entry.filename());
  }
}

bool is_of_group(const std::string& file, const std::string& group) {
  static const std::regex ending(R"((-\d{5,}-of-\d{5,})?\.safetensors)");
  return file.starts_with(group) && std::regex_match(file.substr(group.size()), ending);
}

std::vector<int64_t> steps_newest_first(const fs::path& folder) {
  std::vector<int64_t> steps;
  if (!fs::exists(folder)) return steps;
  for (const fs::path& entry : fs::directory_iterator(folder)) {
    const std::string name = entry.filename();
    if (!name.starts_with(kPrefix)) continue;
    const char* end = name.data() + name.size();
    int64_t step = 0;
    if (std::from_chars(name.data() + kPrefix.size(), end, step).ptr == end && step > 0) steps.push_back(step);
  }
  std::ranges::sort(steps, std::greater{});
  return steps;
}

nlohmann::json manifest_json(int64_t step, const v1::Provenance& origin, const Checksums& checksums) {
  nlohmann::json inputs = nlohmann::json::array();
  for (const v1::Artifact& input : origin.inputs()) {
    inputs.push_back({{"role", input.role()}, {"path", input.path()}, {"digest", input.digest()}});
  }
  return {{"format_version", kFormatVersion}, {"step", step}, {"inputs", inputs}, {"xxh3", checksums}};
}

}  // namespace

void Checkpoints::save(const Fence& fence, int64_t step, const State& state, Writer writer,
                       const std::stop_token& abandon) const {
  const fs::path draft = fence.draft(path(step).filename().string());
  create_folders(draft);
  Checksums checksums;
  for (const auto& [group, slices] : state) {
    const std::string name = file_name(group, writer);
    write_group(draft / name, slices);
    checksums[name] = checksum_file(draft / name);
  }
  // Files rather than a collective, so that a save needs nothing from the threads that train.
  if (writer.index > 0) {
    write_file(draft / receipt_name(writer.index), nlohmann::json(checksums).dump());
    return;
  }
  await_receipts(draft, writer.count, abandon);
  for (int other = 1; other < writer.count; ++other) {
    checksums.merge(nlohmann::json::parse(read_file(draft / receipt_name(other))).get<Checksums>());
    fs::remove(draft / receipt_name(other));
  }
  write_file(draft / kManifest, manifest_json(step, origin_, checksums).dump(2) + "\n");
  fence.publish(draft, path(step));

  size_t seen = 0;
  for (const int64_t other : steps_newest_first(folder_)) {
    if (other <= step && ++seen > kCheckpointsKept) fence.remove(path(other));
  }
}

int64_t Checkpoints::newest_before(int64_t limit) const {
  for (const int64_t step : steps_newest_first(folder_)) {
    if (step < limit) return step;
  }
  return 0;
}

// A file that cannot be read throws instead: a storage fault that passes must not cost a good checkpoint.
std::optional<Manifest> Checkpoints::manifest(int64_t step) const {
  if (!fs::exists(manifest_path(step))) return std::nullopt;
  try {
    const auto json = nlohmann::json::parse(read_file(manifest_path(step)));
    Manifest manifest{.version = json.at("format_version")};
    if (manifest.version > kFormatVersion) {
      throw InputError(fmt::format("{} has format version {}, and this release reads up to {}; upgrade sla2",
                                   path(step).string(), manifest.version, kFormatVersion));
    }
    manifest.checksums = json.at("xxh3").get<Checksums>();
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

bool Checkpoints::is_intact(int64_t step, Writer reader, const std::string& group) const {
  const auto pass_over = [&](const std::string& damage) {
    spdlog::warn("passing over the checkpoint {}: {}", path(step).string(), damage);
    return false;
  };
  const std::optional<Manifest> listed = manifest(step);
  if (!listed)
    return reader.index == 0 && pass_over(fmt::format("{} is missing, damaged or of another step", kManifest));
  // In the order of their names, each of as many readers as there were writers gets one writer's files.
  int turn = 0;
  for (const auto& [name, expected] : listed->checksums) {
    if (turn++ % reader.count != reader.index || (!group.empty() && !is_of_group(name, group))) continue;
    if (!fs::exists(path(step) / name)) return pass_over(name + " is missing");
    if (checksum_file(path(step) / name) != expected) return pass_over(name + " does not match its checksum");
  }
  return true;
}

void Checkpoints::set_aside_after(const Fence& fence, int64_t step) const {
  for (const int64_t other : steps_newest_first(folder_)) {
    if (other <= step) return;
    const fs::path aside = folder_ / ("damaged-" + path(other).filename().string());
    fence.publish(path(other), aside);
    spdlog::warn("{} is of no more use, and may be deleted", aside.string());
  }
}

void Checkpoints::restore(int64_t step, const State& state) const {
  for (const auto& [group, slices] : state) {
    StoredGroup stored = read(step, group);
    for (const auto& [name, slice] : slices) stored.copy_to(name, slice);
  }
}

StoredGroup Checkpoints::read(int64_t step, const std::string& group) const {
  const Manifest listed = manifest(step).value();
  std::vector<fs::path> files;
  for (const auto& [name, sum] : listed.checksums) {
    if (is_of_group(name, group)) files.push_back(path(step) / name);
  }
  return {files, path(step)};
}

fs::path Checkpoints::manifest_path(int64_t step) const { return path(step) / kManifest; }

fs::path Checkpoints::path(int64_t step) const { return folder_ / fmt::format("{}{:06}", kPrefix, step); }

}  // namespace sla2::checkpoint
