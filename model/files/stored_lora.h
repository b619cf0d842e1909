#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>

#include "model/files/weight_index.h"

namespace sla2::model {

/// What a LoRA's file holds for one parameter, which it changes by scale * up * down + the difference.
struct StoredChange {
  /// Both or neither.
  std::optional<IndexedTensor> down;
  std::optional<IndexedTensor> up;
  /// One number. If it is there, the scale is alpha / rank.
  std::optional<IndexedTensor> alpha;
  double scale = 1;
  std::optional<IndexedTensor> difference;
  /// PEFT multiplies what it adds to a bias by the scale of the layer's factors.
  double difference_scale = 1;
};

/// The LoRA's file, and PEFT's settings if those lie beside it.
std::vector<std::filesystem::path> lora_files(const std::filesystem::path& path);

/// By diffusers' names for the parameters. The file may have those or Wan's own, as PEFT, ComfyUI or kohya spell them.
/// Throws InputError, naming them, if some of its tensors change nothing in such a model or have other sizes.
std::map<std::string, StoredChange> index_lora(const std::filesystem::path& path, const DitConfig& config);

}  // namespace sla2::model
