#include "worker/engine/checkpoint/checkpoints.h"

#include <spdlog/spdlog.h>

#include <nlohmann/json.hpp>
#include <optional>
#include <regex>
#include <set>
#include <thread>
#include <vector>

#include "base/digest.h"
#include "base/files.h"

namespace sla2::checkpoint {
namespace {

namespace fs = std::filesystem;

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
  write_file(draft / kManifest, manifest_json(step, origin_, checksums));
  fence.publish(draft, path(step));
}

void Checkpoints::keep_newest(const Fence& fence, int64_t count) const {
  for (const int64_t step : steps()) {
    if (count-- <= 0) fence.remove(path(step));
  }
}

bool Checkpoints::is_intact(int64_t step, Writer reader, const std::string& group) const {
  const auto pass_over = [&](const std::string& damage) {
    spdlog::warn("passing over the checkpoint {}: {}", path(step).string(), damage);
    return false;
  };
  const std::optional<CheckpointManifest> listed = manifest(step);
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
  for (const int64_t other : steps()) {
    if (other <= step) return;
    const fs::path aside = folder() / ("damaged-" + path(other).filename().string());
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
  const CheckpointManifest listed = manifest(step).value();
  std::vector<fs::path> files;
  for (const auto& [name, sum] : listed.checksums) {
    if (is_of_group(name, group)) files.push_back(path(step) / name);
  }
  return {files, path(step)};
}

}  // namespace sla2::checkpoint
