#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "model/spec/dit_config.h"

namespace sla2::model {

/// A GPU holds so much of a text encoder, which is all of umT5 in 16 bits. In float32 it would fill a card of 24 GB.
inline constexpr size_t kTextEncoderGpuBytes = 11'400'000'000;

/// The sizes of a T5 v1.1 or umT5 encoder. The defaults are those of Wan2.1's umT5-xxl.
struct T5Config {
  int64_t vocabulary = 256384;
  int64_t width = 4096;
  int64_t layers = 24;
  int64_t heads = 64;
  int64_t head_dim = 64;
  int64_t ffn_dim = 10240;
  int64_t buckets = 32;
  int64_t max_distance = 128;
  double eps = 1e-6;
  /// In umT5 each layer has its own position bias; in T5 all use the first layer's.
  bool bias_per_layer = true;
};

/// The sizes of the VAE. The defaults are those of Wan2.1.
struct VaeConfig {
  static constexpr int kLevels = 4;

  LatentSpace latents = kWan21Latents;
  int64_t base_width = 96;
  /// The encoder's channels at each resolution, from the finest.
  std::array<int64_t, kLevels> widths = {96, 192, 384, 384};
  /// At each resolution of the encoder. The decoder has one more.
  int residual_blocks = 2;
  /// The decoder's channels are to this as the encoder's are to `base_width`.
  int64_t decoder_base_width = 96;

  /// Wan2.2's has a path without weights around each resolution, and its upsampling keeps the number of channels.
  bool has_bypasses() const { return latents == kWan22Latents; }
  /// The side of the squares of pixels that enter and leave as one cell's channels.
  int64_t patch() const { return latents.stride >> (kLevels - 1); }
  int64_t patch_channels() const { return 3 * patch() * patch(); }

  /// Diffusers' names of the blocks. Levels count in the order in which they run.
  std::string encoder_block(int level, int count) const;
  std::string downsampler(int level) const;
  static std::string decoder_block(int level, int count);
  std::string upsampler(int level) const;

  bool operator==(const VaeConfig&) const = default;
};

/// Of Wan2.2 TI2V 5B.
inline constexpr VaeConfig kWan22Vae{
    .latents = kWan22Latents, .base_width = 160, .widths = {160, 320, 640, 640}, .decoder_base_width = 256};

/// Every parameter, under the name that transformers or diffusers gives it.
NamedShapes parameter_shapes(const T5Config& config);
NamedShapes parameter_shapes(const VaeConfig& config);

}  // namespace sla2::model
