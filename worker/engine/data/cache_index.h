#pragma once

#include <chrono>
#include <filesystem>
#include <map>
#include <optional>
#include <string>

namespace sla2::data {

/// What was learnt by reading files, under keys that hold their stamps, so that the next run need not read them.
/// Losing it costs only time. Keys and values are UTF-8.
class CacheIndex {
 public:
  /// Starts empty if the file is missing or damaged. Its version is in its name, so no other is ever met.
  CacheIndex(const std::filesystem::path& cache, const std::string& subject);

  std::optional<std::string> find(const std::string& key);
  void put(const std::string& key, std::string value);

  void save();
  /// Saves seldom enough that saving takes a small share of the time, however large the index is.
  void save_if_due();
  /// Saves only what has been found or put, so that the index does not outgrow its subject.
  void prune_and_save();

 private:
  struct Record {
    std::string value;
    bool is_used = false;
  };

  std::filesystem::path path_;
  std::map<std::string, Record> records_;
  bool is_changed_ = false;
  std::chrono::steady_clock::time_point due_;
};

}  // namespace sla2::data
