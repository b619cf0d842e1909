#include "model/files/stored_parts.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/error.h"
#include "base/files.h"
#include "model/files/json_file.h"
#include "model/files/mapped_file.h"
#include "model/files/original_names.h"
#include "model/files/stored_tokenizer.h"

namespace sla2::model {
namespace {

constexpr const char* kMarker = "pixels.json";
constexpr int64_t kMarkerVersion = 1;

std::string t5_name(int64_t layer, const char* name) {
  return fmt::format("encoder.block.{}.layer.{}.weight", layer, name);
}

T5Config infer_t5_config(const WeightIndex& weights) {
  if (!weights.contains(t5_name(0, "0.SelfAttention.q"))) {
    throw InputError(weights.place() + " holds no T5 or umT5 text encoder");
  }
  if (weights.contains(t5_name(0, "1.DenseReluDense.wi"))) {
    throw InputError(weights.place() + " is a first-generation T5; use T5 v1.1, Flan-T5 or umT5");
  }
  const char* const bias = "0.SelfAttention.relative_attention_bias";
  T5Config config{.vocabulary = weights.size("shared.weight", 0),
                  .width = weights.size("shared.weight", 1),
                  .layers = 0,
                  .heads = weights.size(t5_name(0, bias), 1),
                  .ffn_dim = weights.size(t5_name(0, "1.DenseReluDense.wi_0"), 0),
                  .buckets = weights.size(t5_name(0, bias), 0),
                  .bias_per_layer = weights.contains(t5_name(1, bias))};
  config.head_dim = weights.size(t5_name(0, "0.SelfAttention.q"), 0) / config.heads;
  while (weights.contains(t5_name(config.layers, "0.SelfAttention.q"))) ++config.layers;
  return config;
}

void apply_t5_settings(const JsonFile& file, T5Config& config) {
  const std::string activation = file.find<std::string>("feed_forward_proj").value_or("gated-gelu");
  if (activation != "gated-gelu") {
    throw InputError(fmt::format("{} asks for {}, and only gated-gelu is supported", file.path().string(), activation));
  }
  config.layers = std::max(config.layers, std::min<int64_t>(file.find<int64_t>("num_layers").value_or(0), 1024));
  config.max_distance = file.find<int64_t>("relative_attention_max_distance").value_or(config.max_distance);
  config.eps = file.find<double>("layer_norm_epsilon").value_or(config.eps);
}

std::string read_tokenizer(const PartFiles& files, const WeightIndex& weights) {
  // ComfyUI keeps it among the tensors.
  if (const auto found = weights.stored().find("spiece_model"); found != weights.stored().end()) {
    return std::string(found->second.file->bytes().substr(found->second.offset, found->second.bytes));
  }
  if (const auto path = files.tokenizer()) {
    return path->extension() == ".json" ? sentencepiece_model_of(*path) : std::string(MappedFile(*path).bytes());
  }
  throw InputError(weights.place() + " has no tokenizer; put its spiece.model or tokenizer.json beside the weights");
}

std::string down_block(int block, const char* name) { return fmt::format("encoder.down_blocks.{}.{}", block, name); }

// The encoder's names, unlike the decoder's, do not depend on the number of blocks.
VaeConfig infer_vae_config(const WeightIndex& weights) {
  if (!weights.contains("encoder.conv_in.weight") || !weights.contains("quant_conv.weight")) {
    throw InputError(weights.place() + " holds no Wan2.1 VAE");
  }
  if (weights.size("quant_conv.weight", 0) != 2 * kLatentChannels) {
    throw InputError(fmt::format("{} is a VAE of {} latent channels, not the 16 of Wan2.1", weights.place(),
                                 weights.size("quant_conv.weight", 0) / 2));
  }
  VaeConfig config{.base_width = weights.size("encoder.conv_in.weight", 0), .residual_blocks = 1};
  while (weights.contains(down_block(config.residual_blocks, "conv2.weight"))) ++config.residual_blocks;
  for (int level = 0; level < VaeConfig::kLevels; ++level) {
    config.widths[level] = weights.size(down_block(level * (config.residual_blocks + 1), "conv2.weight"), 0);
  }
  return config;
}

WeightIndex index_vae_weights(const PartFiles& files, int residual_blocks) {
  return {files,
          [residual_blocks](const std::string& name) { return original_vae_name(name, residual_blocks); },
          {"vae.", "first_stage_model.", "model_state.", "state_dict."}};
}

}  // namespace

StoredT5 index_t5(const PartFiles& files) {
  WeightIndex weights(files, original_t5_name, {"state_dict."});
  T5Config config = infer_t5_config(weights);
  if (const auto path = files.config()) apply_t5_settings(JsonFile(*path), config);
  if (config.buckets < 4 || config.max_distance <= config.buckets / 4) {
    throw InputError(weights.place() + " has too few position buckets, or too short a distance for them");
  }
  // A whole T5 also holds a decoder, which is of no use here.
  weights.check(parameter_shapes(config));
  std::string tokenizer = read_tokenizer(files, weights);
  check_tokenizer(tokenizer, config.vocabulary, weights.place());
  return {std::move(weights), config, std::move(tokenizer)};
}

StoredVae index_vae(const PartFiles& files) {
  const VaeConfig config = infer_vae_config(index_vae_weights(files, VaeConfig().residual_blocks));
  // The original files do not hold Wan2.1's statistics.
  StoredVae vae{.weights = index_vae_weights(files, config.residual_blocks),
                .config = config,
                .mean = {-0.7571, -0.7089, -0.9113, 0.1075, -0.1745, 0.9653, -0.1517, 1.5508, 0.4134, -0.0715, 0.5517,
                         -0.3632, -0.1922, -0.9497, 0.2503, -0.2921},
                .deviation = {2.8184, 1.4541, 2.3275, 2.6558, 1.2196, 1.7708, 2.6052, 2.0743, 3.2687, 2.1526, 2.8652,
                              1.5579, 1.6382, 1.1253, 2.8251, 1.916}};
  const std::vector<std::string> others = vae.weights.check(parameter_shapes(config));
  if (!others.empty()) {
    throw InputError(fmt::format("{} holds the tensor {}, which Wan2.1's VAE lacks", vae.weights.place(), others[0]));
  }
  if (const auto path = files.config()) {
    const JsonFile file(*path);
    vae.mean = file.find<std::vector<double>>("latents_mean").value_or(vae.mean);
    vae.deviation = file.find<std::vector<double>>("latents_std").value_or(vae.deviation);
    if (vae.mean.size() != kLatentChannels || vae.deviation.size() != kLatentChannels ||
        std::ranges::min(vae.deviation) <= 0) {
      throw InputError(path->string() + " needs 16 numbers in latents_mean, and 16 above zero in latents_std");
    }
  }
  return vae;
}

int64_t text_encoder_width(const std::string& source) {
  const PartFiles files(source, Part::kTextEncoder);
  if (const auto config = files.config()) {
    if (const auto width = JsonFile(*config).find<int64_t>("d_model")) return *width;
  }
  return index_t5(files).config.width;
}

void write_pixels_marker(const std::filesystem::path& folder) {
  write_file(folder / kMarker, fmt::format("{{\"format_version\": {}}}\n", kMarkerVersion));
}

bool is_pixels_source(const std::string& source) {
  if (source == kPixelsCodec) return true;
  const std::filesystem::path marker = PartFiles(source, Part::kCodec).location() / kMarker;
  if (!std::filesystem::exists(marker)) return false;
  check_format_version(marker, JsonFile(marker).get<int64_t>("format_version"), kMarkerVersion);
  return true;
}

}  // namespace sla2::model
