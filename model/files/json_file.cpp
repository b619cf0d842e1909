#include "model/files/json_file.h"

#include <fmt/core.h>

#include <map>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "model/files/bounded_json.h"

namespace sla2::model {

JsonFile::JsonFile(std::filesystem::path path)
    : path_(std::move(path)), object_(std::make_shared<nlohmann::json>(read_bounded_object(path_, kSettingsLimits))) {}

template <typename T>
std::optional<T> JsonFile::find(const std::string& key) const {
  const auto found = object_->find(key);
  if (found == object_->end() || found->is_null()) return std::nullopt;
  const std::string complaint = fmt::format("'{}' in {} has the wrong type", key, path_.string());
  // The library would round a fraction without a word.
  if (std::is_same_v<T, int64_t> && !found->is_number_integer()) throw InputError(complaint);
  try {
    return found->template get<T>();
  } catch (const nlohmann::json::type_error&) {
    throw InputError(complaint);
  }
}

template std::optional<int64_t> JsonFile::find(const std::string&) const;
template std::optional<double> JsonFile::find(const std::string&) const;
template std::optional<bool> JsonFile::find(const std::string&) const;
template std::optional<std::string> JsonFile::find(const std::string&) const;
template std::optional<std::vector<double>> JsonFile::find(const std::string&) const;
template std::optional<std::vector<int64_t>> JsonFile::find(const std::string&) const;
template std::optional<std::map<std::string, std::string>> JsonFile::find(const std::string&) const;

void JsonFile::missing(const std::string& key) const {
  throw InputError(fmt::format("{} lacks '{}'", path_.string(), key));
}

void check_format_version(const std::filesystem::path& path, int64_t version, int64_t newest) {
  if (version < 1) throw InputError(fmt::format("{} has no valid format version", path.string()));
  if (version > newest) {
    throw InputError(fmt::format("{} has format version {}, but this sla2 reads up to {}; use a newer sla2",
                                 path.string(), version, newest));
  }
}

}  // namespace sla2::model
