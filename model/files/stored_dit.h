#pragma once

#include <string>

#include "model/files/weight_index.h"

namespace sla2::model {

/// In the metadata of a single file, since no tensor's shape shows it.
inline constexpr const char* kHeadsKey = "num_heads";

/// A DiT on disk, with every tensor's name, shape and type checked.
struct StoredDit {
  WeightIndex weights;
  DitConfig config;
};

/// `source` is a path or a name in the local Hugging Face cache: a diffusers pipeline or transformer folder, an
/// original Wan folder, or a single file. Throws InputError, naming the cause.
StoredDit index_dit(const std::string& source);

/// index_dit(source).config, or what config.json says if the weights are not there.
DitConfig load_dit_config(const std::string& source);

}  // namespace sla2::model
