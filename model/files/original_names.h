#pragma once

#include <string>

namespace sla2::model {

/// From the name that diffusers or transformers gives a tensor to its name in the original Wan files.
std::string original_dit_name(const std::string& name);
std::string original_t5_name(const std::string& name);
/// `residual_blocks` is the encoder's count for each resolution: the original numbers the decoder's layers in one run.
std::string original_vae_name(const std::string& name, int residual_blocks);
/// Wan2.2's VAE numbers the layers of each resolution apart.
std::string original_wan22_vae_name(const std::string& name, int residual_blocks);

}  // namespace sla2::model
