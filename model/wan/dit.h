#pragma once

#include <ATen/ATen.h>

#include <functional>
#include <optional>
#include <string>

#include "model/attention/self_attention.h"
#include "model/files/safetensors.h"
#include "model/spec/dit_config.h"
#include "model/spec/grid.h"
#include "model/wan/lora.h"

namespace sla2::model {

/// The tokens of latents whose last three dimensions are frames, height and width.
Grid token_grid(const at::Tensor& latents);

/// What a model is given. Dit::forward() has the shapes.
struct Conditions {
  at::Tensor latents;
  at::Tensor timesteps;
  at::Tensor text;
  /// For a few-step model and one sample: [sums, intervals]. The prediction is then a batch of the intervals'
  /// velocities, summed with each row as their weights.
  at::Tensor mixtures;
  /// A batch of what Codec::encode_picture() gives, or undefined.
  at::Tensor picture;

  /// If so, the predicted velocity of that frame is zero.
  bool holds_first_frame() const { return picture.defined() && picture.size(1) == latents.size(1); }
};

/// What every block reads and none changes.
struct Conditioning {
  Grid grid;
  /// [batch, dim]: the timestep, as the head takes it.
  at::Tensor time;
  /// [batch, 6, dim]: the timestep, as the blocks take it.
  at::Tensor modulation;
  /// [batch, rows, dim]: the caption, then two rows that stand for all of its padding.
  at::Tensor text;
  /// [1, 1, 1, rows]: added to cross-attention's scores, so that the last two rows count as often as they should.
  at::Tensor text_bias;
  /// [tokens, 1, head_dim / 2], complex.
  at::Tensor rotation;
  /// As in Conditions, for the head.
  at::Tensor mixtures;
  /// Where a picture is the first frame, how many of these tokens are of it. They have a timestep of 0, for which
  /// `time` and `modulation` have another batch in front.
  std::optional<int64_t> picture_tokens;
};

struct Embedding {
  /// [batch, tokens, dim]
  at::Tensor tokens;
  Conditioning conditioning;
};

/// A run of a sample's tokens, in raster order.
struct TokenRange {
  int64_t first = 0;
  int64_t count = 0;
};

/// The Wan diffusion transformer, as a function of its parameters. It runs on their device. Each
/// linear layer computes in its weight's type; norms, modulation and the residual stream are at least float32.
/// Copies of a Dit share their parameters.
class Dit {
 public:
  /// Keeps the tensors, without copying. Throws InputError unless they are exactly parameter_shapes(config).
  Dit(const DitConfig& config, NamedTensors parameters, const Lora& lora = {});

  const DitConfig& config() const { return config_; }
  at::Device device() const { return parameters_.begin()->second.device(); }
  /// Under diffusers' names. To train, set requires_grad on these and update them in place.
  const NamedTensors& parameters() const { return parameters_; }

  /// The predicted velocity, noise minus clean latents, in the shape of `latents`.
  /// `latents` is [batch, channels, frames, height, width]; `timesteps` is [batch], from 0 to 1000; `text` is
  /// [batch, length, text_dim], unpadded, or with rows of zeros after the shorter captions.
  at::Tensor forward(const at::Tensor& latents, const at::Tensor& timesteps, const at::Tensor& text,
                     const SelfAttention& attention, const at::Tensor& picture = {}) const;

  /// The steps of forward(): embed, each block in turn, head, and then unpatchify().
  /// With a `range`, they work on those tokens alone, and it is for the attention to fetch the others.
  Embedding embed(const Conditions& input, std::optional<TokenRange> range = {}) const;
  at::Tensor block(int64_t layer, const at::Tensor& tokens, const Conditioning& conditioning,
                   const SelfAttention& attention) const;
  /// [batch, tokens, 4 x channels]: each token's patch.
  at::Tensor head(const at::Tensor& tokens, const Conditioning& conditioning) const;

 private:
  DitConfig config_;
  NamedTensors parameters_;
  std::map<std::string, Linear> linears_;
};

/// A model's weights, made one at a time, so that the whole is never in memory.
struct DitSource {
  DitConfig config;
  /// Gives a parameter in float32 on the CPU. It is asked for each at most once.
  TensorSource take;
};

/// A few-step model whose intervals all start with the model's own output layer.
DitSource with_intervals(const DitSource& dit, int64_t count);

/// The whole model. Its parameters have type `dtype`, but for those that needs_float32().
Dit load_dit(const DitSource& source, at::Device device = at::kCPU, at::ScalarType dtype = at::kFloat);

/// Which step of forward() uses a parameter: 0 for embed(), 1 + layer for a block, and 1 + layers for head().
int64_t part_of(const std::string& parameter, const DitConfig& config);

/// From the head's patches to [batch, channels, frames, height, width].
at::Tensor unpatchify(const at::Tensor& patches, const Grid& grid);
/// The way back.
at::Tensor patchify(const at::Tensor& latents);

/// Weights that are ready to be trained from nothing. They depend on the seed alone.
DitSource random_weights(const DitConfig& config, uint64_t seed);

/// Whether a parameter stays in float32 when the rest compute in 16 bits, as in the original Wan2.1.
bool needs_float32(const std::string& parameter);

}  // namespace sla2::model
