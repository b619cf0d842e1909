#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "model/spec/model_spec.h"

namespace sla2::model {

/// How a model's folder says that it should be sampled. The shift is in the settings of diffusers' scheduler, and the
/// rest in sampling.json, since diffusers has no place for it.
struct StoredSampling {
  SamplerSettings sampler;
  std::string negative_prompt;
  /// Of the videos that it was trained on.
  std::optional<VideoSize> video;
  /// The guidance that its weights have in them. The sampler's is then 1.
  std::optional<double> trained_guidance;
  /// The scheduler's settings as JSON, of which the shift is the sampler's. Empty for Wan2.1's.
  std::string scheduler;
  /// Whether the folder has sampling.json.
  bool is_stated = false;
  /// Whether it was trained with 8-bit linear layers.
  bool int8_linear = false;
};

/// Beside sampling.json, a few-step model has its intervals' output layers in this file.
inline std::filesystem::path intervals_file_in(const std::filesystem::path& pipeline, size_t part = 0) {
  return pipeline / ("intervals" + pipeline_suffix(part) + ".safetensors");
}
inline constexpr const char* kPipelineIndex = "model_index.json";

/// The folder that has those files, for the model that `source` names.
std::filesystem::path pipeline_around(const std::string& source);

/// Its kind's defaults for whatever the model that `source` names does not say. Throws InputError if a file is damaged.
StoredSampling read_sampling(const std::string& source, const ModelSpec& kind = wan21());
/// The files that this reads, where they exist.
std::vector<std::filesystem::path> sampling_files(const std::string& source);

/// The scheduler's class in diffusers.
std::string scheduler_class(const StoredSampling& sampling);

void write_sampling(const std::filesystem::path& pipeline, const StoredSampling& sampling);

}  // namespace sla2::model
