#include "worker/engine/data/cache_index.h"

#include <spdlog/spdlog.h>

#include <nlohmann/json.hpp>

#include "base/digest.h"
#include "base/files.h"

namespace sla2::data {
namespace {

namespace fs = std::filesystem;
using Clock = std::chrono::steady_clock;

constexpr int kVersion = 1;

}  // namespace

CacheIndex::CacheIndex(const fs::path& cache, const std::string& subject)
    : path_(cache / "index" / fmt::format("{}-{}.json", kVersion, digest(subject))) {
  if (!fs::exists(path_)) return;
  try {
    const nlohmann::json json = nlohmann::json::parse(read_file(path_));
    const nlohmann::json& records = json.at("records");
    if (json.at("checksum") != digest(records.dump())) throw std::runtime_error("its checksum is wrong");
    for (const auto& record : records.items()) records_[record.key()].value = record.value().get<std::string>();
  } catch (const std::exception& error) {
    spdlog::warn("{} is unreadable, so every clip is checked again: {}", path_.string(), error.what());
    is_changed_ = true;
  }
}

std::optional<std::string> CacheIndex::find(const std::string& key) {
  const auto record = records_.find(key);
  if (record == records_.end()) return std::nullopt;
  record->second.is_used = true;
  return record->second.value;
}

void CacheIndex::put(const std::string& key, std::string value) {
  records_[key] = {std::move(value), true};
  is_changed_ = true;
}

void CacheIndex::save() {
  if (!is_changed_) return;
  const Clock::time_point start = Clock::now();
  nlohmann::json json{{"format_version", kVersion}, {"records", nlohmann::json::object()}};
  nlohmann::json& records = json["records"];
  for (const auto& [key, record] : records_) records[key] = record.value;
  json["checksum"] = digest(records.dump());
  create_folders(path_.parent_path());
  write_file(path_, json.dump());
  is_changed_ = false;
  constexpr int kWorkPerSave = 50;
  due_ = Clock::now() + kWorkPerSave * (Clock::now() - start);
}

void CacheIndex::save_if_due() {
  if (Clock::now() >= due_) save();
}

void CacheIndex::prune_and_save() {
  if (std::erase_if(records_, [](const auto& record) { return !record.second.is_used; }) > 0) is_changed_ = true;
  save();
}

}  // namespace sla2::data
