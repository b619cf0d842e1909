#include "model/wan/codec.h"

#include <ATen/core/grad_mode.h>
#include <fmt/format.h>

#include "base/error.h"
#include "model/spec/dit_config.h"
#include "model/wan/pixels_codec.h"
#include "model/wan/vae.h"

namespace sla2::model {

at::Tensor Codec::encode(const at::Tensor& video) const {
  const int64_t stride = space().stride;
  if (video.dim() != 4 || video.numel() == 0 || video.size(0) != 3 || video.size(1) % kTimeStride != 1 ||
      video.size(2) % stride != 0 || video.size(3) % stride != 0) {
    throw InputError(fmt::format("a video needs 3 colours, 4n + 1 frames and sides that {} divides, but has shape [{}]",
                                 stride, fmt::join(video.sizes(), ", ")));
  }
  const at::NoGradGuard no_gradients;
  return encode_video(video);
}

at::Tensor Codec::encode_picture(const at::Tensor& picture, PictureInput input, int64_t frames) const {
  if (input == PictureInput::kFirstFrame) return encode(picture);
  const at::Tensor latents = encode(at::constant_pad_nd(picture, {0, 0, 0, 0, 0, frames - 1}));
  // The mask has a channel for each of the frames that a latent frame stands for.
  at::Tensor masked = at::constant_pad_nd(latents, {0, 0, 0, 0, 0, 0, kTimeStride, 0});
  masked.narrow(0, 0, kTimeStride).select(1, 0).fill_(1);
  return masked;
}

at::Tensor Codec::decode(const at::Tensor& latents) const {
  if (latents.dim() != 4 || latents.numel() == 0 || latents.size(0) != space().channels) {
    throw InputError(fmt::format("latents need the shape [{}, frames, height, width], but have [{}]", space().channels,
                                 fmt::join(latents.sizes(), ", ")));
  }
  const at::NoGradGuard no_gradients;
  return decode_latents(latents).clamp_(-1, 1);
}

std::unique_ptr<Codec> load_codec(const std::string& source, at::Device device) {
  return is_pixels_source(source) ? make_pixels_codec() : load_vae(PartFiles(source, Part::kCodec), device);
}

std::string codec_identity(const std::string& source) {
  return is_pixels_source(source) ? std::string(kPixelsIdentity) : vae_identity(PartFiles(source, Part::kCodec));
}

}  // namespace sla2::model
