#pragma once

#include <ATen/ATen.h>

#include "model/wan/sampler.h"

namespace sla2::sample {

struct Request {
  /// Encoded beforehand, so that the text encoder and the DiT are never in memory together.
  model::PromptFeatures prompt;
  /// Its shape sets the video's.
  at::Tensor noise;
  model::SamplerSettings sampler;
};

struct Result {
  /// In the shape of the noise.
  at::Tensor latents;
  /// Of the denoising without any loading, which is all that the choice of attention changes.
  double seconds = 0;
};

/// Throws PermanentError if the latents are not finite.
Result sample_video(const model::Experts& experts, const Request& request, const model::SamplerProgress& progress = {});

}  // namespace sla2::sample
