#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "model/spec/geometry.h"

namespace sla2::model {

/// Captions are cut, and padded, to this many tokens.
inline constexpr int64_t kTextLength = 512;

/// The sizes of a Wan transformer.
struct DitConfig {
  int64_t dim = 0;
  int64_t heads = 0;
  int64_t layers = 0;
  int64_t ffn_dim = 0;
  /// The width of the text encoder.
  int64_t text_dim = 4096;
  /// The number of sinusoids that describe a timestep.
  int64_t freq_dim = 256;
  double eps = 1e-6;
  LatentSpace latents = kWan21Latents;
  PictureInput picture = PictureInput::kNone;
  /// Of a few-step model, which has an output layer for each.
  int64_t intervals = 0;
  /// Whether the blocks' linear layers multiply in 8 bits.
  bool int8_linear = false;

  /// Without those two, as diffusers knows it.
  DitConfig plain() const { return {dim, heads, layers, ffn_dim, text_dim, freq_dim, eps, latents, picture}; }
  int64_t input_channels() const {
    return picture == PictureInput::kChannels ? 2 * latents.channels + kTimeStride : latents.channels;
  }
  int64_t head_dim() const { return dim / heads; }
  bool operator==(const DitConfig&) const = default;
};

/// What each interval's output layer adds to proj_out.
inline const std::string kIntervalLayers = "interval_layers";
inline bool is_of_intervals(const std::string& parameter) { return parameter.starts_with(kIntervalLayers); }

using NamedShapes = std::map<std::string, std::vector<int64_t>>;

/// Throws InputError if no model has these sizes.
void validate(const DitConfig& config);

/// Every parameter, under the name that diffusers gives it.
NamedShapes parameter_shapes(const DitConfig& config);

}  // namespace sla2::model
