#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "model/spec/model_spec.h"

namespace sla2::model {

enum class Part { kDit, kTextEncoder, kCodec };

/// Where a diffusers pipeline has a transformer, by its place among the model's; and the way back.
inline std::filesystem::path transformer_folder(const std::filesystem::path& pipeline, size_t part) {
  return pipeline / ("transformer" + pipeline_suffix(part));
}
std::optional<size_t> place_in_pipeline(const std::filesystem::path& transformer);

/// Where one part of a model lies, in the original layout, diffusers' or ComfyUI's.
class PartFiles {
 public:
  /// `source` is a path or a cached name, of the part itself or of a whole model. Throws InputError, as all here do.
  PartFiles(const std::string& source, Part part);

  /// The part's folder, or its file.
  const std::filesystem::path& location() const { return location_; }
  /// The source.json that stands in the model's folder in place of the part, which is then in the Hugging Face cache.
  const std::optional<std::filesystem::path>& named_in() const { return named_in_; }
  std::optional<std::filesystem::path> config() const;
  /// The text encoder's spiece.model, or else its tokenizer.json.
  std::optional<std::filesystem::path> tokenizer() const;
  /// The file, or all of the shards. Empty if there are no weights.
  std::vector<std::filesystem::path> weights() const;
  /// The file that lists the shards.
  std::optional<std::filesystem::path> shard_index() const;
  /// The weights, of which there must be some, and then the config and the tokenizer.
  std::vector<std::filesystem::path> all() const;

  /// A hash of the part's files that reads only their sizes and evenly spread samples.
  std::string sampled_digest() const;

 private:
  std::filesystem::path location_;
  std::optional<std::filesystem::path> named_in_;
  Part part_;
};

}  // namespace sla2::model
