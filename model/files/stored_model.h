#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "model/spec/dit_config.h"
#include "model/spec/model_spec.h"

// Which model some files are. An expert has the very tensors of a Wan2.1 model, so only names and folders tell them
// apart. All here throws InputError, naming the cause.
namespace sla2::model {

/// The expert that the name of a model or a LoRA speaks of, by its place.
std::optional<size_t> expert_named_by(const std::filesystem::path& path);

/// A source for each of a model's transformers, as index_dit() takes it. `source` names the whole model or either
/// expert. `low_noise` gives the second expert, where it is not found beside the first.
std::vector<std::string> find_transformers(const std::string& source, const std::string& low_noise = "");

struct StoredModel {
  /// With the folder's own boundary, if it states one.
  ModelSpec spec;
  std::vector<std::string> transformers;
  /// Of each of them.
  DitConfig config;
};

/// Needs only the transformers' config.json.
StoredModel identify_model(const std::string& source, const std::string& low_noise = "");

}  // namespace sla2::model
