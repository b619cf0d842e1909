#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <vector>

namespace sla2::model {

/// A JSON object in a file, such as a model's config.json. Every fault is an InputError that names file and key.
/// T is int64_t, double, bool, std::string, a std::vector of the first two, or std::map<std::string, std::string>.
class JsonFile {
 public:
  explicit JsonFile(std::filesystem::path path);

  const std::filesystem::path& path() const { return path_; }

  /// Empty if the key is absent or null.
  template <typename T>
  std::optional<T> find(const std::string& key) const;

  template <typename T>
  T get(const std::string& key) const {
    std::optional<T> value = find<T>(key);
    if (!value) missing(key);
    return *std::move(value);
  }

 private:
  [[noreturn]] void missing(const std::string& key) const;

  std::filesystem::path path_;
  std::shared_ptr<const nlohmann::json> object_;
};

/// Throws InputError unless `version`, which `path` states, is one from 1 to `newest`.
void check_format_version(const std::filesystem::path& path, int64_t version, int64_t newest);

}  // namespace sla2::model
