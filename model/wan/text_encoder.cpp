#include "model/wan/text_encoder.h"

#include <ATen/core/grad_mode.h>
#include <fmt/core.h>
#include <sentencepiece_processor.h>

#include <cmath>

#include "base/activity.h"
#include "base/error.h"
#include "model/files/stored_parts.h"
#include "model/files/stored_tokenizer.h"
#include "model/files/weights.h"
#include "model/wan/caption.h"
#include "model/wan/linear.h"

// SentencePiece and LibTorch both export this name: one for an object, the other for an int that it never reads.
// Without a definition that is large enough, the object would be built over LibTorch's neighbouring variables.
alignas(16) std::array<char, 64> FLAGS_minloglevel;

namespace sla2::model {
namespace {

// [queries, keys]. Keys after the query have the upper half of the buckets. In each half, near keys have a bucket
// apiece, and far ones share buckets that widen logarithmically.
at::Tensor position_buckets(int64_t length, const T5Config& config) {
  const int64_t half = config.buckets / 2;
  const int64_t near = half / 2;
  const at::Tensor places = at::arange(length);
  const at::Tensor offsets = places.unsqueeze(0) - places.unsqueeze(1);
  const at::Tensor distances = offsets.abs();
  // In float32, because the weights were trained with its rounding at the buckets' edges.
  const at::Tensor steps = (distances.clamp_min(near).to(at::kFloat) / near).log() /
                           std::log(static_cast<double>(config.max_distance) / static_cast<double>(near));
  const at::Tensor far = ((steps * (half - near)).to(at::kLong) + near).clamp_max(half - 1);
  return at::where(distances < near, distances, far) + (offsets > 0) * half;
}

at::Tensor run_layer(const T5Config& config, const Weights& weights, int64_t layer, const at::Tensor& input,
                     const at::Tensor& buckets) {
  const auto stored = [&](const char* name, int64_t owner) {
    return weights.stored(fmt::format("encoder.block.{}.layer.{}.weight", owner, name));
  };
  const auto weight = [&](const char* name, int64_t owner) { return stored(name, owner).widened().to(at::kFloat); };
  const auto linear = [&](const char* name, const at::Tensor& x) {
    return Linear{.weight = stored(name, layer), .compute_type = at::kFloat}(x);
  };

  at::Tensor normed = at::rms_norm(input, config.width, weight("0.layer_norm", layer), config.eps);
  const auto heads = [&](const char* name) {
    return linear(name, normed).view({1, -1, config.heads, config.head_dim}).transpose(1, 2);
  };
  const at::Tensor table = weight("0.SelfAttention.relative_attention_bias", config.bias_per_layer ? layer : 0);
  const at::Tensor bias = at::embedding(table, buckets).permute({2, 0, 1}).unsqueeze(0).contiguous();
  const at::Tensor attended = at::scaled_dot_product_attention(heads("0.SelfAttention.q"), heads("0.SelfAttention.k"),
                                                               heads("0.SelfAttention.v"), bias, /*dropout_p=*/0,
                                                               /*is_causal=*/false, /*scale=*/1);
  const at::Tensor x = input + linear("0.SelfAttention.o", attended[0].transpose(0, 1).flatten(1));

  normed = at::rms_norm(x, config.width, weight("1.layer_norm", layer), config.eps);
  const at::Tensor gate = at::gelu(linear("1.DenseReluDense.wi_0", normed), "tanh");
  return x + linear("1.DenseReluDense.wo", gate * linear("1.DenseReluDense.wi_1", normed));
}

}  // namespace

struct TextEncoder::Parts {
  Parts(StoredT5 stored, at::Device place) : t5(std::move(stored)), weights(t5.weights), device(place) {}

  StoredT5 t5;
  Weights weights;
  at::Device device;
  sentencepiece::SentencePieceProcessor tokenizer;
};

TextEncoder::TextEncoder(const std::string& source, at::Device device, size_t gpu_bytes) {
  auto parts = std::make_shared<Parts>(index_t5(PartFiles(source, Part::kTextEncoder)), device);
  const StoredT5& t5 = parts->t5;
  if (!parts->tokenizer.LoadFromSerializedProto(t5.tokenizer).ok()) {
    throw InputError(fmt::format("the tokenizer of {} is not a SentencePiece model", t5.weights.place()));
  }
  parts->weights.keep(parameter_shapes(t5.config), device, gpu_bytes);
  parts_ = std::move(parts);
}

int64_t TextEncoder::width() const { return parts_->t5.config.width; }

std::vector<int64_t> TextEncoder::tokenize(std::string_view caption) const {
  std::vector<int> pieces;
  const auto status = parts_->tokenizer.Encode(clean_caption(caption), &pieces);
  if (!status.ok()) throw InputError("cannot tokenize a caption: " + status.ToString());
  std::vector<int64_t> tokens(pieces.begin(), pieces.begin() + std::min(std::ssize(pieces), kTextLength - 1));
  tokens.push_back(kEndToken);
  return tokens;
}

at::Tensor TextEncoder::encode(std::string_view caption) const {
  const at::NoGradGuard no_gradients;
  const StoredT5& t5 = parts_->t5;
  const at::Tensor tokens = at::tensor(tokenize(caption)).to(parts_->device);
  const at::Tensor buckets = position_buckets(tokens.size(0), t5.config).to(parts_->device);
  at::Tensor x = parts_->weights.rows("shared.weight", tokens).to(at::kFloat);
  for (int64_t layer = 0; layer < t5.config.layers; ++layer) {
    x = run_layer(t5.config, parts_->weights, layer, x, buckets);
    note_work();
  }
  const at::Tensor scale = parts_->weights.value("encoder.final_layer_norm.weight").to(at::kFloat);
  at::Tensor features = at::rms_norm(x, t5.config.width, scale, t5.config.eps).cpu();
  if (!features.isfinite().all().item<bool>()) {
    throw InputError(t5.weights.place() + " gives NaN or infinity, so its weights are damaged");
  }
  return features;
}

// The number changes whenever the same files would give other features.
std::string text_encoder_identity(const std::string& source) {
  return "t5-1-" + PartFiles(source, Part::kTextEncoder).sampled_digest();
}

}  // namespace sla2::model
