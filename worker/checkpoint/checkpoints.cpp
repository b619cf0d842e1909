#include "worker/checkpoint/checkpoints.h"

#include <ATen/ATen.h>
#include <c10/core/GradMode.h>
#include <spdlog/spdlog.h>
#include <xxhash.h>

#include <charconv>
#include <fstream>
#include <nlohmann/json.hpp>
#include <optional>
#include <vector>

#include "common/error.h"
#include "common/files.h"

namespace sla2::checkpoint {
namespace {

namespace fs = std::filesystem;

constexpr int kFormatVersion = 1;
constexpr std::string_view kManifest = "checkpoint.json";
constexpr std::string_view kPrefix = "step-";
// The second is for the day that the newest turns out to be damaged.
constexpr size_t kCheckpointsKept = 2;

std::string file_name(const std::string& group) { return group + ".safetensors"; }

std::string checksum(const fs::path& path) {
  const std::unique_ptr<XXH3_state_t, decltype(&XXH3_freeState)> state(XXH3_createState(), XXH3_freeState);
  XXH3_64bits_reset(state.get());
  std::ifstream file(path, std::ios::binary);
  std::vector<char> buffer(size_t{1} << 20U);
  while (file.read(buffer.data(), std::ssize(buffer)).gcount() > 0) {
    XXH3_64bits_update(state.get(), buffer.data(), file.gcount());
  }
  if (!file.eof()) throw std::system_error(errno, std::generic_category(), "cannot read " + path.string());
  return fmt::format("{:016x}", XXH3_64bits_digest(state.get()));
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

// A file that cannot be read throws instead: a storage fault that passes must not cost a good checkpoint.
std::optional<std::string> find_damage(const fs::path& folder, int64_t step) {
  if (!fs::exists(folder / kManifest)) return fmt::format("{} is missing", kManifest);
  try {
    const auto manifest = nlohmann::json::parse(read_file(folder / kManifest));
    if (const int version = manifest.at("format_version"); version > kFormatVersion) {
      throw InputError(fmt::format("{} has format version {}, and this release reads up to {}; upgrade sla2",
                                   folder.string(), version, kFormatVersion));
    }
    if (manifest.at("step") != step) return "it holds step " + manifest.at("step").dump();
    const std::map<std::string, std::string> checksums = manifest.at("xxh3");
    if (checksums.empty()) return fmt::format("{} lists no files", kManifest);
    for (const auto& [name, expected] : checksums) {
      if (!fs::exists(folder / name)) return name + " is missing";
      if (checksum(folder / name) != expected) return name + " does not match its checksum";
    }
  } catch (const nlohmann::json::exception&) {
    return fmt::format("{} is damaged", kManifest);
  }
  return std::nullopt;
}

}  // namespace

void Checkpoints::save(const Fence& fence, int64_t step, const State& state) const {
  const fs::path draft = fence.draft("checkpoint");
  create_folders(draft);
  nlohmann::json manifest = {{"format_version", kFormatVersion}, {"step", step}};
  for (const auto& [group, tensors] : state) {
    model::write_safetensors(draft / file_name(group), {.tensors = tensors});
    manifest["xxh3"][file_name(group)] = checksum(draft / file_name(group));
  }
  write_file(draft / kManifest, manifest.dump(2) + "\n");
  fence.publish(draft, path(step));

  size_t seen = 0;
  for (const int64_t other : steps_newest_first(folder_)) {
    if (other <= step && ++seen > kCheckpointsKept) fence.remove(path(other));
  }
}

int64_t Checkpoints::newest_intact() const {
  for (const int64_t step : steps_newest_first(folder_)) {
    const std::optional<std::string> damage = find_damage(path(step), step);
    if (!damage) return step;
    spdlog::warn("passing over the checkpoint {}: {}", path(step).string(), *damage);
  }
  return 0;
}

void Checkpoints::restore(int64_t step, const State& state) const {
  const c10::NoGradGuard no_grad;
  for (const auto& [group, tensors] : state) {
    const model::NamedTensors stored = read(step, group);
    for (const auto& [name, tensor] : tensors) {
      const auto found = stored.find(name);
      if (found == stored.end() || found->second.sizes() != tensor.sizes()) {
        throw InputError(
            fmt::format("{} has no tensor {} of shape [{}]: the model or the data changed since it was saved",
                        path(step).string(), name, fmt::join(tensor.sizes(), ", ")));
      }
      tensor.copy_(found->second);
    }
  }
}

model::NamedTensors Checkpoints::read(int64_t step, const std::string& group) const {
  return model::read_safetensors(path(step) / file_name(group)).tensors;
}

fs::path Checkpoints::path(int64_t step) const { return folder_ / fmt::format("{}{:06}", kPrefix, step); }

}  // namespace sla2::checkpoint
