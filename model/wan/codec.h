#pragma once

#include <ATen/ATen.h>

#include <memory>
#include <string>
#include <string_view>

namespace sla2::model {

/// Turns video into the latents that the DiT works on, and back. Results are float32, on the CPU.
class Codec {
 public:
  virtual ~Codec() = default;

  /// From [3, frames, height, width] in -1..1 to [16, (frames - 1) / 4 + 1, height / 8, width / 8], of about unit
  /// variance. Throws InputError unless frames is 4n + 1 and the sides are multiples of 8.
  at::Tensor encode(const at::Tensor& video) const;
  /// The way back, clamped to -1..1.
  at::Tensor decode(const at::Tensor& latents) const;
  /// Equal to codec_identity() of its source.
  virtual std::string identity() const = 0;

 private:
  /// These get tensors of sound shapes.
  virtual at::Tensor encode_video(const at::Tensor& video) const = 0;
  virtual at::Tensor decode_latents(const at::Tensor& latents) const = 0;
};

/// `source` is "pixels", or a path or a name in the local Hugging Face cache: a Wan2.1 VAE, or a whole model in any
/// layout, whose own codec is then meant. Throws InputError, naming the cause.
std::unique_ptr<Codec> load_codec(const std::string& source, at::Device device = at::kCPU);

/// A key for caches of latents. It follows the files' contents, not their place, and reads only samples of them.
std::string codec_identity(const std::string& source);

}  // namespace sla2::model
