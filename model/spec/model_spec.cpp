#include "model/spec/model_spec.h"

#include <fmt/core.h>

#include "base/error.h"

namespace sla2::model {

std::vector<ModelPart> ModelSpec::parts() const {
  if (!has_experts()) return {ModelPart()};
  return {{kHighNoise, sampler.boundary, 1}, {kLowNoise, 0, sampler.boundary}};
}

const std::vector<ModelSpec>& model_specs() {
  static const std::vector<ModelSpec> specs{
      {.kind = "wan21_t2v", .title = "Wan2.1 text-to-video", .video = {81, 832, 480}},
      {.kind = "wan22_t2v",
       .title = "Wan2.2 text-to-video A14B",
       .video = {81, 1280, 720},
       .sampler = {.steps = 40, .guidance = 4, .shift = 12, .boundary = 0.875, .low_noise_guidance = 3}},
      {.kind = "wan22_i2v",
       .title = "Wan2.2 image-to-video A14B",
       .picture = PictureInput::kChannels,
       .video = {81, 1280, 720},
       .sampler = {.steps = 40, .guidance = 3.5, .shift = 5, .boundary = 0.9}},
      {.kind = "wan22_ti2v",
       .title = "Wan2.2 TI2V 5B",
       .latents = kWan22Latents,
       .picture = PictureInput::kFirstFrame,
       .video = {121, 1280, 704},
       .fps = 24},
  };
  return specs;
}

void check_latents(const std::string& codec, const LatentSpace& latents, const ModelSpec& model) {
  if (latents == model.latents) return;
  throw InputError(fmt::format("the codec of {} has {} latent channels, and {} needs the {} of {}'s VAE", codec,
                               latents.channels, model.title, model.latents.channels,
                               model.latents == kWan21Latents ? "Wan2.1" : "Wan2.2"));
}

}  // namespace sla2::model
