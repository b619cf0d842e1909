#pragma once

#include <ATen/core/Tensor.h>

#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

namespace sla2::data {

struct Encoded {
  at::Tensor tensor;
  /// The text that the tensor encodes. Empty for latents.
  std::string caption;
};

/// A folder of tensors, each under a key made from all that it depends on. An entry appears whole or not at all, so
/// jobs may share a cache and may be killed.
class Cache {
 public:
  explicit Cache(std::filesystem::path folder) : folder_(std::move(folder)) {}

  /// `kind` names the entry's subfolder. `sources` is all that its tensor depends on.
  static std::string key(std::string_view kind, const std::vector<std::string>& sources);

  std::filesystem::path path_of(const std::string& key) const { return folder_ / (key + ".safetensors"); }

  /// Throws InputError if the entry is missing, damaged or of a newer version.
  Encoded read(const std::string& key) const;
  /// Whether the entry can be read. The log names one that is damaged. Throws InputError if it is newer.
  bool holds(const std::string& key) const;
  void write(const std::string& key, const Encoded& encoded) const;

 private:
  std::filesystem::path folder_;
};

}  // namespace sla2::data
