#pragma once

#include <ATen/ATen.h>

#include <filesystem>
#include <string>

#include "model/files/safetensors.h"
#include "model/spec/dit_config.h"
#include "model/wan/linear.h"

namespace sla2::model {

/// Low-rank updates: a linear layer's weight W acts as W + scale B A. Without tensors it changes nothing.
struct Lora {
  /// A as <layer>.lora_A.weight and B as <layer>.lora_B.weight, with diffusers' names for the layers.
  NamedTensors tensors;
  double scale = 1;

  /// Those of the parameter of that name.
  std::vector<LowRankUpdate> updates_of(const std::string& weight) const;
};

/// Whether the parameter is the weight of a block's linear layer.
bool is_adapted(const std::string& name, const std::vector<int64_t>& shape);

/// The tensors that adapt every linear layer of the blocks.
NamedShapes lora_shapes(const DitConfig& config, int64_t rank);

/// Whether the tensor is a B, which starts at zero so that training starts from the base model.
bool is_lora_up(const std::string& name);

/// Writes the updates as diffusers and ComfyUI both read them: under Wan2.1's original names, with the scale in B.
void save_lora(const Lora& lora, const std::filesystem::path& path);

}  // namespace sla2::model
