#pragma once

#include <memory>
#include <string>

#include "model/files/part_files.h"
#include "model/spec/part_sizes.h"
#include "model/wan/codec.h"

namespace sla2::model {

/// The VAE of Wan2.1 or of Wan2.2, in float32. It works through one latent frame at a time, so its memory does not grow
/// with a clip's length. Encoding gives the posterior's mean, normalised per channel.
std::unique_ptr<Codec> load_vae(const PartFiles& files, at::Device device);

/// One with random weights, for timing.
std::unique_ptr<Codec> random_vae(at::Device device, const VaeConfig& config = {});

std::string vae_identity(const PartFiles& files);

}  // namespace sla2::model
