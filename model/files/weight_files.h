#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "model/files/weight_index.h"

// Files of weights as other tools save them, whichever part they hold. All here throws InputError, naming the cause.
namespace sla2::model {

/// Ends each refusal of weights that were rounded for inference.
inline constexpr const char* kWhereFullWeightsAre =
    "use the float32, bfloat16, float16 or FP8 file that it was made from. Wan's own are on Hugging Face, under Wan-AI "
    "and, as single files, in Comfy-Org/Wan_2.1_ComfyUI_repackaged and Comfy-Org/Wan_2.2_ComfyUI_Repackaged";

/// For a name such as model-00002-of-00006.safetensors, all six, or those up to the first that is missing.
/// For any other, that file.
std::vector<std::filesystem::path> shards_of(const std::filesystem::path& file);

/// The tensors of a safetensors file or of one from torch.save, whatever its name ends in, or of all of a model's
/// shards. Their names are without those of the wrappers that torch.compile and FSDP put around modules.
IndexedFile index_weight_files(const std::vector<std::filesystem::path>& files);

/// Throws if the tensors are those of a quantizer whose weights cannot be trained from. `place` names their file.
void refuse_quantized(const std::string& place, const IndexedTensors& tensors);

inline bool is_floating(const StoredTensor& tensor) { return tensor.type.starts_with('F') || tensor.type == "BF16"; }

}  // namespace sla2::model
