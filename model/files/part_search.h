#pragma once

#include <filesystem>
#include <optional>
#include <vector>

#include "base/storage_roots.h"
#include "model/files/part_files.h"

// Finds a part in the layouts of diffusers, Wan and ComfyUI, where its folders hold other models' files too.
// All here throws InputError for a folder that is too large to search, and rather than list or open what lies outside
// `storage`.
namespace sla2::model {

/// The folder or file of a part, from that of a whole model, of its transformer or of the part itself. If several files
/// would do, or none, it is the place for a message to name.
std::filesystem::path locate_part(std::filesystem::path given, Part part, const StorageRoots& storage = {});

/// The files of weights in a folder, with one shard for each sharded model. Those of ComfyUI's folders that
/// people sort into subfolders are searched through.
std::vector<std::filesystem::path> weight_files_in(const std::filesystem::path& folder,
                                                   const StorageRoots& storage = {});

/// Those of them that hold the part and lie least deep, with safetensors before other formats.
/// A VAE has to have `latent_channels`, unless that is 0.
std::vector<std::filesystem::path> files_holding(const std::filesystem::path& folder, Part part,
                                                 int64_t latent_channels = 0, const StorageRoots& storage = {});

/// The first of these names that is in the folder.
std::optional<std::filesystem::path> first_in(const std::filesystem::path& folder,
                                              const std::vector<const char*>& names);

/// What diffusers and transformers call a model's only file, and the list of its shards.
inline const std::vector<const char*> kUsualWeights{"diffusion_pytorch_model.safetensors", "model.safetensors",
                                                    "diffusion_pytorch_model.bin", "pytorch_model.bin"};
inline const std::vector<const char*> kUsualIndexes{"diffusion_pytorch_model.safetensors.index.json",
                                                    "model.safetensors.index.json"};

}  // namespace sla2::model
