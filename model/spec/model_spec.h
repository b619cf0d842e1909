#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "model/spec/geometry.h"
#include "model/spec/sampler_settings.h"

namespace sla2::model {

/// The part that a model with one transformer has. Tasks and files do not carry its name.
inline constexpr const char* kOnlyPart = "transformer";
/// The parts of a model with two.
inline constexpr const char* kHighNoise = "high_noise";
inline constexpr const char* kLowNoise = "low_noise";

inline bool is_expert(std::string_view part) { return part == kHighNoise || part == kLowNoise; }

/// A transformer, and the noise levels at which a model uses it.
struct ModelPart {
  std::string name = kOnlyPart;
  double least_sigma = 0;
  double most_sigma = 1;

  /// Its place among the model's parts.
  size_t index() const { return name == kLowNoise ? 1 : 0; }
  /// An expert's name after a separator. Empty for the only part.
  std::string tag(const std::string& separator) const { return is_expert(name) ? separator + name : ""; }
};

/// What the names of a part's files end in, in a pipeline folder, after diffusers' transformer_2.
inline std::string pipeline_suffix(size_t part) { return part == 0 ? "" : "_2"; }

/// A kind of model, with its makers' defaults.
struct ModelSpec {
  /// As model.kind spells it.
  std::string kind;
  std::string title;
  LatentSpace latents = kWan21Latents;
  PictureInput picture = PictureInput::kNone;
  VideoSize video;
  int fps = 16;
  SamplerSettings sampler;

  bool has_experts() const { return sampler.boundary > 0; }
  /// From noise towards the video.
  std::vector<ModelPart> parts() const;
};

/// All that are supported, from Wan2.1 on.
const std::vector<ModelSpec>& model_specs();
inline const ModelSpec& wan21() { return model_specs().front(); }

/// Throws InputError unless the codec of that name makes the latents that the model works on.
void check_latents(const std::string& codec, const LatentSpace& latents, const ModelSpec& model);

}  // namespace sla2::model
