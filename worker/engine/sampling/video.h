#pragma once

#include <ATen/ATen.h>

#include <cstdint>
#include <filesystem>

#include "model/wan/codec.h"
#include "model/wan/dit.h"
#include "model/wan/sampler.h"

namespace sla2::sample {

/// The parts that make a video. They must outlive this.
struct Pipeline {
  const model::Dit& dit;
  model::SelfAttention attention;
  const model::Codec& codec;
};

struct Request {
  /// Encoded beforehand, so that the text encoder and the DiT are never in memory together.
  model::PromptFeatures text;
  /// From draw_noise(). Its shape sets the video's.
  at::Tensor noise;
  model::SamplerSettings sampler;
  int fps = 16;
};

struct Result {
  /// In the shape of the noise.
  at::Tensor latents;
  /// Of the denoising alone, which is all that the choice of attention changes.
  double seconds = 0;
};

/// [16, frames, 2 x rows, 2 x columns]: what diffusers draws from a CPU generator with this seed.
at::Tensor draw_noise(const model::Grid& grid, uint64_t seed);

/// Samples a prompt and writes the video to `mp4`, unless that is empty.
Result sample_video(const Pipeline& pipeline, const Request& request, const std::filesystem::path& mp4,
                    const model::SamplerProgress& progress = {});

}  // namespace sla2::sample
