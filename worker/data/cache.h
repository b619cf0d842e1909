#pragma once

#include <ATen/core/Tensor.h>

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace sla2::data {

/// A folder of tensors, each under a key made from all that it depends on. An entry appears whole or not at all, so
/// jobs may share a cache and may be killed.
class Cache {
 public:
  explicit Cache(std::filesystem::path folder) : folder_(std::move(folder)) {}

  /// `kind` names the entry's subfolder. `sources` is all that its tensor depends on.
  static std::string key(std::string_view kind, const std::vector<std::string>& sources);

  /// Throws InputError if the entry is missing, damaged or of a newer version.
  at::Tensor read(const std::string& key) const;

  /// The entry, which is first made if it cannot be read.
  at::Tensor read_or_make(const std::string& key, const std::function<at::Tensor()>& make) const;

 private:
  std::filesystem::path path_of(const std::string& key) const { return folder_ / (key + ".safetensors"); }

  std::filesystem::path folder_;
};

}  // namespace sla2::data
