#pragma once

#include <filesystem>
#include <string>

#include "model/files/stored_dit.h"
#include "model/files/stored_sampling.h"
#include "model/files/weights.h"
#include "model/wan/dit.h"

namespace sla2::model {

/// Maps the DiT that index_dit() finds, with the intervals of a few-step model.
DitSource open_dit(const std::string& source);

/// Writes a folder, creating it if need be, that diffusers' WanTransformer3DModel loads.
void save_dit(const DitSource& dit, const std::filesystem::path& folder);

/// Writes one safetensors file under the original names, as Wan's own code and ComfyUI read it.
void save_dit_file(const DitSource& dit, const std::filesystem::path& path);

/// Writes what those two leave out of a few-step model.
void save_intervals(const DitSource& dit, const std::filesystem::path& path);

/// Where a pipeline's other parts come from.
struct PipelineSources {
  /// As TextEncoder takes it; usually the base model.
  std::string text_encoder;
  /// As load_codec() takes it; usually the base model.
  std::string codec;
};

/// Writes a diffusers pipeline folder, which every loader here takes as a base model. The text encoder, tokenizer
/// and VAE are hard links or copies if they are in diffusers' layout, and converted if not. The folder must be new or
/// empty, or hold an earlier export from the same sources.
void write_pipeline(const std::filesystem::path& folder, const std::vector<DitSource>& transformers,
                    const PipelineSources& sources, const StoredSampling& sampling = {});

}  // namespace sla2::model
