#include "model/wan/vae.h"

#include <cmath>

#include "base/activity.h"
#include "model/files/stored_parts.h"
#include "model/files/weights.h"
#include "model/wan/time_winograd.h"

namespace sla2::model {
namespace {

// A view of [1, channels, frames, height, width] in boxes of `depth` frames and `side` x `side` cells:
// [1, frames / depth, height / side, width / side, channels, depth, side, side].
at::Tensor in_boxes(const at::Tensor& x, int64_t depth, int64_t side) {
  return x.unflatten(4, {-1, side})
      .unflatten(3, {-1, side})
      .unflatten(2, {-1, depth})
      .permute({0, 2, 4, 6, 1, 3, 5, 7});
}

// Within a patch, unlike in the bypasses, the row changes faster than the column.
at::Tensor pack_patches(const at::Tensor& pixels, int64_t side) {
  return side == 1 ? pixels : in_boxes(pixels, 1, side).transpose(-1, -2).flatten(4).movedim(4, 1);
}

at::Tensor unpack_patches(const at::Tensor& x, int64_t side) {
  if (side == 1) return x;
  at::Tensor pixels = x.new_empty({1, 3, x.size(2), x.size(3) * side, x.size(4) * side});
  in_boxes(pixels, 1, side).transpose(-1, -2).copy_(x.movedim(1, 4).unflatten(4, {3, 1, side, side}));
  return pixels;
}

// The encoder's bypass: each box becomes a cell, whose channels are the means of runs of the box's numbers. Zeros
// stand before a lone first frame.
at::Tensor average_boxes(const at::Tensor& x, int64_t depth, int64_t side, int64_t channels) {
  const at::Tensor whole = x.size(2) < depth ? at::constant_pad_nd(x, {0, 0, 0, 0, depth - 1, 0}) : x;
  return in_boxes(whole, depth, side).flatten(4).unflatten(4, {channels, -1}).mean(5).movedim(4, 1);
}

// The decoder's bypass: each cell of `x` repeats its numbers to fill a box of `larger`. A lone first frame takes the
// end of its box.
void add_to_boxes(const at::Tensor& larger, const at::Tensor& x, int64_t depth) {
  const int64_t channels = larger.size(1);
  const at::Tensor copies = x.movedim(1, 4).unsqueeze(5).expand({-1, -1, -1, -1, -1, channels * depth * 4 / x.size(1)});
  const int64_t kept = larger.size(2) / x.size(2);
  in_boxes(larger, kept, 2).add_(copies.flatten(4).unflatten(4, {channels, depth, 2, 2}).slice(5, -kept));
}

// One video's way through the encoder or the decoder, in chunks of [1, channels, frames, height, width]. Each causal
// convolution remembers the frames that the next chunk looks back on. Channels lie last in memory throughout, which
// is the order that the convolution libraries compute in.
class Pass {
 public:
  Pass(const NamedTensors& weights, const VaeConfig& config) : weights_(&weights), config_(config) {}

  // The first chunk is one frame, and each later one is four.
  at::Tensor encode(const at::Tensor& chunk) {
    at::Tensor x = convolve("encoder.conv_in", pack_patches(chunk, config_.patch()));
    for (int level = 0; level < VaeConfig::kLevels; ++level) {
      const bool shrinks = level < VaeConfig::kLevels - 1;
      const std::string resampler = config_.downsampler(level);
      // Taken first, as it is smaller than the input that it would keep alive.
      const at::Tensor bypass = config_.has_bypasses()
                                    ? average_boxes(x, time_factor(resampler), shrinks ? 2 : 1, config_.widths[level])
                                    : at::Tensor();
      for (int count = 0; count < config_.residual_blocks; ++count)
        x = residual(config_.encoder_block(level, count), x);
      if (shrinks) x = downsample(resampler, x);
      if (bypass.defined()) x.add_(bypass);
    }
    x = convolve("encoder.conv_out", activate("encoder.norm_out", middle("encoder.mid_block", x)));
    first_ = false;
    return convolve("quant_conv", x).slice(1, 0, config_.latents.channels);
  }

  // Each chunk is one latent frame.
  at::Tensor decode(const at::Tensor& chunk) {
    at::Tensor x = middle("decoder.mid_block", convolve("decoder.conv_in", convolve("post_quant_conv", chunk)));
    for (int level = 0; level < VaeConfig::kLevels; ++level) {
      const bool grows = level < VaeConfig::kLevels - 1;
      const std::string resampler = config_.upsampler(level);
      const at::Tensor bypass = grows && config_.has_bypasses() ? x : at::Tensor();
      for (int count = 0; count <= config_.residual_blocks; ++count) {
        x = residual(VaeConfig::decoder_block(level, count), x);
      }
      if (grows) x = upsample(resampler, x);
      if (bypass.defined()) add_to_boxes(x, bypass, time_factor(resampler));
    }
    first_ = false;
    return unpack_patches(convolve("decoder.conv_out", activate("decoder.norm_out", x)), config_.patch());
  }

 private:
  bool has(const std::string& layer) const { return weights_->contains(layer + ".weight"); }
  const at::Tensor& weight(const std::string& layer) const { return weights_->at(layer + ".weight"); }
  const at::Tensor& bias(const std::string& layer) const { return weights_->at(layer + ".bias"); }
  int64_t time_factor(const std::string& resampler) const { return has(resampler + ".time_conv") ? 2 : 1; }

  // Puts the last `count` frames that a layer has seen, or zeros, before the chunk.
  at::Tensor with_history(const std::string& layer, const at::Tensor& x, int64_t count) {
    at::Tensor& history = history_[layer];
    at::Tensor joined = history.defined() ? at::cat({history, x}, 2) : at::constant_pad_nd(x, {0, 0, 0, 0, count, 0});
    history = joined.slice(2, -count).clone();
    return joined;
  }

  // Causal in time and centred in space.
  at::Tensor convolve(const std::string& layer, const at::Tensor& x) {
    note_work();
    const at::Tensor& kernel = weight(layer);
    const at::Tensor input = kernel.size(2) > 1 ? with_history(layer, x, kernel.size(2) - 1) : x;
    // On a GPU the mixing might cost what it saves, and the encoder's rounding is part of what caches hold.
    if (input.is_cpu() && layer.starts_with("decoder.") && kernel.size(3) > 1 && fits_time_winograd(input, kernel))
      return convolve_by_time_winograd(input, kernel, bias(layer));
    return at::conv3d(input.contiguous(at::MemoryFormat::ChannelsLast3d), kernel, bias(layer), /*stride=*/1,
                      {0, kernel.size(3) / 2, kernel.size(4) / 2});
  }

  at::Tensor normalize(const std::string& layer, const at::Tensor& x) const {
    const at::Tensor length = at::linalg_vector_norm(x, 2, 1, /*keepdim=*/true).clamp_min_(1e-12);
    return (x / length).mul_(weights_->at(layer + ".gamma").view({-1, 1, 1, 1}) * std::sqrt(x.size(1)));
  }

  at::Tensor activate(const std::string& layer, const at::Tensor& x) const {
    at::Tensor normed = normalize(layer, x);
    return at::silu_(normed);
  }

  at::Tensor residual(const std::string& block, const at::Tensor& x) {
    at::Tensor change = convolve(block + ".conv1", activate(block + ".norm1", x));
    change = convolve(block + ".conv2", activate(block + ".norm2", change));
    return change.add_(has(block + ".conv_shortcut") ? convolve(block + ".conv_shortcut", x) : x);
  }

  // One head, within each frame.
  at::Tensor attend(const std::string& block, const at::Tensor& x) {
    const at::Tensor cells = convolve(block + ".to_qkv", normalize(block + ".norm", x)).permute({2, 0, 3, 4, 1});
    const std::vector<at::Tensor> qkv = cells.flatten(2, 3).contiguous().chunk(3, -1);
    const at::Tensor attended = at::scaled_dot_product_attention(qkv[0], qkv[1], qkv[2]);
    return convolve(block + ".proj", attended.unflatten(2, {x.size(3), x.size(4)}).permute({1, 4, 0, 2, 3})).add_(x);
  }

  at::Tensor middle(const std::string& block, const at::Tensor& x) {
    return residual(block + ".resnets.1", attend(block + ".attentions.0", residual(block + ".resnets.0", x)));
  }

  // The first frame skips the resampling of time, here and in upsample().
  at::Tensor downsample(const std::string& block, const at::Tensor& x) {
    const std::string space = block + ".resample.1";
    const std::string time = block + ".time_conv";
    at::Tensor smaller = at::conv3d(at::constant_pad_nd(x, {0, 1, 0, 1}), weight(space), bias(space), {1, 2, 2});
    if (!has(time)) return smaller;
    const at::Tensor joined = with_history(time, smaller, 1);
    return first_ ? smaller : at::conv3d(joined, weight(time), bias(time), {2, 1, 1});
  }

  at::Tensor upsample(const std::string& block, const at::Tensor& x) {
    at::Tensor longer = x;
    if (has(block + ".time_conv") && !first_) {
      // The two halves of the channels are a frame and the one after it.
      longer = convolve(block + ".time_conv", x).unflatten(1, {2, -1}).permute({0, 2, 3, 1, 4, 5}).flatten(2, 3);
    }
    return convolve(block + ".resample.1", at::upsample_nearest3d(longer.contiguous(at::MemoryFormat::ChannelsLast3d),
                                                                  {longer.size(2), 2 * x.size(3), 2 * x.size(4)}));
  }

  const NamedTensors* weights_;
  VaeConfig config_;
  NamedTensors history_;
  bool first_ = true;
};

class Vae final : public Codec {
 public:
  Vae(const VaeConfig& config, const TensorSource& take, at::ArrayRef<double> mean, at::ArrayRef<double> deviation,
      std::string identity, at::Device device)
      : config_(config), identity_(std::move(identity)), options_(at::device(device).dtype(at::kFloat)) {
    for (const auto& [name, shape] : parameter_shapes(config_)) {
      at::Tensor value = take(name).to(options_, /*non_blocking=*/false, /*copy=*/true);
      if (name.ends_with(".weight")) {
        // A convolution of pictures is one of video that is one frame deep.
        value = (value.dim() == 4 ? value.unsqueeze(2) : value).contiguous(at::MemoryFormat::ChannelsLast3d);
      }
      weights_[name] = value;
    }
    mean_ = at::tensor(mean).to(options_).view({-1, 1, 1, 1});
    deviation_ = at::tensor(deviation).to(options_).view({-1, 1, 1, 1});
  }

  LatentSpace space() const override { return config_.latents; }
  std::string identity() const override { return identity_; }

 private:
  at::Tensor encode_video(const at::Tensor& video) const override {
    Pass pass(weights_, config_);
    std::vector<at::Tensor> frames;
    for (int64_t end = 1; end <= video.size(1); end += kTimeStride) {
      const at::Tensor chunk = video.slice(1, std::max<int64_t>(end - kTimeStride, 0), end);
      frames.push_back(pass.encode(chunk.to(options_).unsqueeze(0))[0]);
    }
    return ((at::cat(frames, 1) - mean_) / deviation_).contiguous().cpu();
  }

  at::Tensor decode_latents(const at::Tensor& latents) const override {
    const int64_t stride = config_.latents.stride;
    at::Tensor video = at::empty(
        {3, (latents.size(1) - 1) * kTimeStride + 1, latents.size(2) * stride, latents.size(3) * stride}, at::kFloat);
    Pass pass(weights_, config_);
    int64_t done = 0;
    for (const at::Tensor& frame : (latents.to(options_) * deviation_ + mean_).split(1, 1)) {
      const at::Tensor chunk = pass.decode(frame.unsqueeze(0))[0];
      video.narrow(1, done, chunk.size(1)).copy_(chunk);
      done += chunk.size(1);
    }
    return video;
  }

  VaeConfig config_;
  std::string identity_;
  at::TensorOptions options_;
  NamedTensors weights_;
  at::Tensor mean_;
  at::Tensor deviation_;
};

}  // namespace

std::unique_ptr<Codec> load_vae(const PartFiles& files, at::Device device) {
  const StoredVae stored = index_vae(files);
  Weights weights(stored.weights);
  return std::make_unique<Vae>(stored.config, std::bind_front(&Weights::take, &weights), stored.mean, stored.deviation,
                               vae_identity(files), device);
}

std::unique_ptr<Codec> random_vae(at::Device device, const VaeConfig& config) {
  const auto random = [shapes = parameter_shapes(config)](const std::string& name) {
    const at::Tensor value = at::randn(shapes.at(name), at::kFloat);
    return value / std::sqrt(value[0].numel());
  };
  return std::make_unique<Vae>(config, random, 0.0, 1.0, "random", device);
}

// The number changes whenever the same files would give other latents.
std::string vae_identity(const PartFiles& files) { return "wan-vae-1-" + files.sampled_digest(); }

}  // namespace sla2::model
