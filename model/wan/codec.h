#pragma once

#include <ATen/ATen.h>

#include <memory>
#include <string>
#include <string_view>

#include "model/spec/geometry.h"

namespace sla2::model {

/// Turns video into the latents that the DiT works on, and back. Results are float32, on the CPU.
class Codec {
 public:
  virtual ~Codec() = default;

  virtual LatentSpace space() const = 0;

  /// From [3, frames, height, width] in -1..1 to [channels, (frames - 1) / 4 + 1, height / stride, width / stride], of
  /// about unit variance. Throws InputError unless frames is 4n + 1 and the stride divides the sides.
  at::Tensor encode(const at::Tensor& video) const;
  /// From [3, 1, height, width] to what a model is given for a video of so many frames that starts with it.
  at::Tensor encode_picture(const at::Tensor& picture, PictureInput input, int64_t frames) const;
  /// The way back, clamped to -1..1.
  at::Tensor decode(const at::Tensor& latents) const;
  /// Equal to codec_identity() of its source.
  virtual std::string identity() const = 0;

 private:
  /// These get tensors of sound shapes.
  virtual at::Tensor encode_video(const at::Tensor& video) const = 0;
  virtual at::Tensor decode_latents(const at::Tensor& latents) const = 0;
};

/// `source` is "pixels", or a path or a name in the local Hugging Face cache: a Wan VAE, or a whole model in any
/// layout, whose own codec is then meant. Throws InputError, naming the cause.
std::unique_ptr<Codec> load_codec(const std::string& source, at::Device device = at::kCPU);

/// A key for caches of latents. It follows the files' contents, not their place, and reads only samples of them.
std::string codec_identity(const std::string& source);

}  // namespace sla2::model
