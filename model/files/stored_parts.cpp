#include "model/files/stored_parts.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/error.h"
#include "base/files.h"
#include "model/files/contents.h"
#include "model/files/json_file.h"
#include "model/files/limits.h"
#include "model/files/mapped_file.h"
#include "model/files/original_names.h"
#include "model/files/stored_tokenizer.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

constexpr const char* kMarker = "pixels.json";
constexpr int64_t kMarkerVersion = 1;
constexpr int64_t kMostT5Layers = 1024;
constexpr int kMostVaeBlocks = 16;

std::string t5_name(int64_t layer, const char* name) {
  return fmt::format("encoder.block.{}.layer.{}.weight", layer, name);
}

T5Config infer_t5_config(const WeightIndex& weights) {
  if (!weights.contains(t5_name(0, "0.SelfAttention.q"))) refuse_absent(weights, Part::kTextEncoder);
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
  if (config.layers > kMostT5Layers)
    throw InputError(fmt::format("{} has more layers than the limit of {}", weights.place(), kMostT5Layers));
  return config;
}

void apply_t5_settings(const JsonFile& file, T5Config& config) {
  const std::string activation = file.find<std::string>("feed_forward_proj").value_or("gated-gelu");
  if (activation != "gated-gelu") {
    throw InputError(
        fmt::format("{} asks for {}, and only gated-gelu is supported", file.path().string(), excerpt(activation)));
  }
  config.layers =
      std::max(config.layers, std::min<int64_t>(file.find<int64_t>("num_layers").value_or(0), kMostT5Layers));
  config.max_distance = file.find<int64_t>("relative_attention_max_distance").value_or(config.max_distance);
  config.eps = file.find<double>("layer_norm_epsilon").value_or(config.eps);
}

std::string read_tokenizer(const PartFiles& files, const T5Config& config) {
  const std::string place = files.location();
  const auto bounded = [&](std::string_view bytes) {
    if (bytes.size() > kSentencePieceMib * kMib)
      throw InputError(fmt::format("the tokenizer of {} is larger than the limit of {} MiB", place, kSentencePieceMib));
    return std::string(bytes);
  };
  // ComfyUI keeps it among the tensors, and in a whole checkpoint beside the encoder's prefix.
  for (const auto& [name, tensor] : index_weight_files(files.weights()).tensors) {
    if (name == "spiece_model" || name.ends_with(".spiece_model"))
      return bounded(tensor.file->bytes().substr(tensor.offset, tensor.bytes));
  }
  if (const auto path = files.tokenizer())
    return path->extension() == ".json" ? sentencepiece_model_of(*path) : bounded(MappedFile(*path).bytes());
  if (!config.bias_per_layer && config.layers > 1) {
    throw InputError(place +
                     " is a T5 and not Wan's umT5, and has no tokenizer; give a umT5, or for a model that was trained "
                     "with this one put its spiece.model or tokenizer.json beside the weights");
  }
  throw InputError(
      place +
      " has no tokenizer; put its spiece.model or tokenizer.json beside the weights. For Wan's, run there: "
      "hf download google/umt5-xxl spiece.model --local-dir .");
}

WeightIndex index_vae_weights(const PartFiles& files, const VaeConfig& config) {
  const auto rename = config.has_bypasses() ? original_wan22_vae_name : original_vae_name;
  return index_part(files, Part::kCodec, [rename, blocks = config.residual_blocks](const std::string& name) {
    return rename(name, blocks);
  });
}

// The names outside the levels are the same in every VAE.
LatentSpace infer_latent_space(const WeightIndex& weights) {
  if (prefixes_of(weights.stored(), Part::kCodec).empty()) refuse_absent(weights, Part::kCodec);
  const int64_t moments = weights.size("quant_conv.weight", 0);
  for (const LatentSpace& space : {kWan21Latents, kWan22Latents}) {
    if (moments == 2 * space.channels) return space;
  }
  throw InputError(fmt::format("{} is a VAE of {} latent channels, not the 16 of Wan2.1 or the 48 of Wan2.2",
                               weights.place(), moments / 2));
}

// The names of the encoder's residual blocks are translated alike whatever their number, which is not yet known.
VaeConfig infer_vae_config(const PartFiles& files) {
  VaeConfig config{.latents = infer_latent_space(index_vae_weights(files, {})), .residual_blocks = 1};
  const WeightIndex weights = index_vae_weights(files, config);
  const auto kernel = [&](int level, int count) { return config.encoder_block(level, count) + ".conv2.weight"; };
  config.base_width = weights.size("encoder.conv_in.weight", 0);
  while (weights.contains(kernel(0, config.residual_blocks))) ++config.residual_blocks;
  if (config.residual_blocks > kMostVaeBlocks)
    throw InputError(
        fmt::format("{} has more blocks in a level than the limit of {}", weights.place(), kMostVaeBlocks));
  for (int level = 0; level < VaeConfig::kLevels; ++level) config.widths[level] = weights.size(kernel(level, 0), 0);
  config.decoder_base_width = weights.size("decoder.conv_in.weight", 0) * config.base_width / config.widths.back();
  return config;
}

// A bypass has no weights, so it can only regroup channels.
void check_bypasses(const StoredVae& vae) {
  int64_t before = vae.config.base_width;
  for (int level = 0; level < VaeConfig::kLevels; ++level) {
    const int64_t width = vae.config.widths[level];
    if (width != before && (width != 2 * before || level == VaeConfig::kLevels - 1)) {
      throw InputError(fmt::format("{} has levels of {} channels, which do not fit Wan2.2's VAE", vae.weights.place(),
                                   fmt::join(vae.config.widths, ", ")));
    }
    before = width;
  }
}

// The original files do not hold these.
void set_published_statistics(StoredVae& vae) {
  if (vae.config.latents == kWan21Latents) {
    vae.mean = {-0.7571, -0.7089, -0.9113, 0.1075,  -0.1745, 0.9653,  -0.1517, 1.5508,
                0.4134,  -0.0715, 0.5517,  -0.3632, -0.1922, -0.9497, 0.2503,  -0.2921};
    vae.deviation = {2.8184, 1.4541, 2.3275, 2.6558, 1.2196, 1.7708, 2.6052, 2.0743,
                     3.2687, 2.1526, 2.8652, 1.5579, 1.6382, 1.1253, 2.8251, 1.916};
    return;
  }
  vae.mean = {-0.2289, -0.0052, -0.1323, -0.2339, -0.2799, 0.0174,  0.1838,  0.1557,  -0.1382, 0.0542,
              0.2813,  0.0891,  0.1570,  -0.0098, 0.0375,  -0.1825, -0.2246, -0.1207, -0.0698, 0.5109,
              0.2665,  -0.2108, -0.2158, 0.2502,  -0.2055, -0.0322, 0.1109,  0.1567,  -0.0729, 0.0899,
              -0.2799, -0.1230, -0.0313, -0.1649, 0.0117,  0.0723,  -0.2839, -0.2083, -0.0520, 0.3748,
              0.0152,  0.1957,  0.1433,  -0.2944, 0.3573,  -0.0548, -0.1681, -0.0667};
  vae.deviation = {0.4765, 1.0364, 0.4514, 1.1677, 0.5313, 0.4990, 0.4818, 0.5013, 0.8158, 1.0344, 0.5894, 1.0901,
                   0.6885, 0.6165, 0.8454, 0.4978, 0.5759, 0.3523, 0.7135, 0.6804, 0.5833, 1.4146, 0.8986, 0.5659,
                   0.7069, 0.5338, 0.4889, 0.4917, 0.4069, 0.4999, 0.6866, 0.4093, 0.5709, 0.6065, 0.6415, 0.4944,
                   0.5726, 1.2042, 0.5458, 1.6887, 0.3971, 1.0600, 0.3943, 0.5537, 0.5444, 0.4089, 0.7468, 0.7744};
}

}  // namespace

StoredT5 index_t5(const PartFiles& files) {
  WeightIndex weights = index_part(files, Part::kTextEncoder, original_t5_name);
  T5Config config = infer_t5_config(weights);
  if (const auto path = files.config()) apply_t5_settings(JsonFile(*path), config);
  if (config.buckets < 4 || config.max_distance <= config.buckets / 4) {
    throw InputError(weights.place() + " has too few position buckets, or too short a distance for them");
  }
  // A whole T5 also holds a decoder, which is of no use here.
  weights.check(parameter_shapes(config));
  std::string tokenizer = read_tokenizer(files, config);
  check_tokenizer(tokenizer, config.vocabulary, weights.place());
  return {std::move(weights), config, std::move(tokenizer)};
}

StoredVae index_vae(const PartFiles& files) {
  const VaeConfig config = infer_vae_config(files);
  StoredVae vae{.weights = index_vae_weights(files, config), .config = config, .mean = {}, .deviation = {}};
  const std::vector<std::string> others = vae.weights.check(parameter_shapes(config));
  if (!others.empty()) {
    throw InputError(fmt::format("{} holds the tensor {}, which {}'s VAE lacks", vae.weights.place(),
                                 excerpt(others[0]), config.latents == kWan21Latents ? "Wan2.1" : "Wan2.2"));
  }
  if (config.has_bypasses()) check_bypasses(vae);
  set_published_statistics(vae);
  if (const auto path = files.config()) {
    const JsonFile file(*path);
    const int64_t channels = config.latents.channels;
    vae.mean = file.find<std::vector<double>>("latents_mean").value_or(vae.mean);
    vae.deviation = file.find<std::vector<double>>("latents_std").value_or(vae.deviation);
    if (std::ssize(vae.mean) != channels || std::ssize(vae.deviation) != channels ||
        std::ranges::min(vae.deviation) <= 0) {
      throw InputError(fmt::format("{0} needs {1} numbers in latents_mean, and {1} above zero in latents_std",
                                   path->string(), channels));
    }
  }
  return vae;
}

std::string diffusers_config_of(const StoredVae& vae) {
  const VaeConfig& config = vae.config;
  std::array<int64_t, VaeConfig::kLevels> multipliers = config.widths;
  for (int64_t& multiplier : multipliers) multiplier /= config.base_width;
  // Versions of diffusers from before Wan2.2 warn of these keys, so they are written only where they matter.
  std::string newer;
  if (config.decoder_base_width != config.base_width) {
    newer = fmt::format("\n  \"decoder_base_dim\": {},", config.decoder_base_width);
  }
  if (config.has_bypasses()) {
    newer += fmt::format(R"(
  "is_residual": true,
  "patch_size": {0},
  "in_channels": {1},
  "out_channels": {1},
  "scale_factor_spatial": {2},
  "scale_factor_temporal": {3},)",
                         config.patch(), config.patch_channels(), config.latents.stride, kTimeStride);
  }
  return fmt::format(R"({{
  "_class_name": "AutoencoderKLWan",
  "base_dim": {},{}
  "dim_mult": [{}],
  "num_res_blocks": {},
  "z_dim": {},
  "temperal_downsample": [false, true, true],
  "latents_mean": [{}],
  "latents_std": [{}]
}}
)",
                     config.base_width, newer, fmt::join(multipliers, ", "), config.residual_blocks,
                     config.latents.channels, fmt::join(vae.mean, ", "), fmt::join(vae.deviation, ", "));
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
