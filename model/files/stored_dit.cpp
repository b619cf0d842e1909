#include "model/files/stored_dit.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <charconv>

#include "base/error.h"
#include "model/files/contents.h"
#include "model/files/json_file.h"
#include "model/files/original_names.h"
#include "model/files/relatives.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

// Of every published Wan model. No tensor's shape shows it.
constexpr int64_t kUsualHeadDim = 128;

// The channels say what a model works on, and how it takes a picture.
DitConfig with_channels(DitConfig config, int64_t inputs, int64_t outputs, const std::string& place) {
  for (const ModelSpec& spec : model_specs()) {
    config.latents = spec.latents;
    config.picture = spec.picture;
    if (config.input_channels() == inputs && spec.latents.channels == outputs) return config;
  }
  const bool has_wans_latents = outputs == kWan21Latents.channels || outputs == kWan22Latents.channels;
  refuse_model(place, has_wans_latents && inputs > outputs
                          ? fmt::format("a control or inpainting model of {} input channels, such as Wan Fun", inputs)
                          : fmt::format("a model of {} input and {} output channels", inputs, outputs));
}

DitConfig validated(const DitConfig& config, const std::string& place) {
  try {
    validate(config);
  } catch (const InputError& error) {
    throw InputError(fmt::format("in {}, {}", place, error.what()));
  }
  return config;
}

// The original config.json has no text_dim.
DitConfig read_config(const fs::path& path, int64_t text_dim) {
  const JsonFile file(path);
  refuse_relatives(file);
  const std::vector<double> patch = {1, kPatch, kPatch};
  if (file.find<std::vector<double>>("patch_size").value_or(patch) != patch ||
      file.find<int64_t>("text_len").value_or(kTextLength) != kTextLength ||
      !file.find<bool>("cross_attn_norm").value_or(true)) {
    refuse_model(path, "the config of a model with another patch_size, text_len or cross_attn_norm");
  }

  DitConfig config{.layers = file.get<int64_t>("num_layers"),
                   .ffn_dim = file.get<int64_t>("ffn_dim"),
                   .text_dim = file.find<int64_t>("text_dim").value_or(text_dim)};
  config.freq_dim = file.find<int64_t>("freq_dim").value_or(config.freq_dim);
  config.eps = file.find<double>("eps").value_or(config.eps);
  if (const auto heads = file.find<int64_t>("num_attention_heads")) {
    config.heads = *heads;
    if (__builtin_mul_overflow(*heads, file.get<int64_t>("attention_head_dim"), &config.dim)) config.dim = 0;
  } else {
    config.dim = file.get<int64_t>("dim");
    config.heads = file.find<int64_t>("num_heads").value_or(config.dim / kUsualHeadDim);
  }
  // Wan Fun's configs have both, and mean the original's.
  const auto channels = [&](const char* key, const char* original_key) {
    return file.find<int64_t>(original_key).value_or(file.find<int64_t>(key).value_or(kWan21Latents.channels));
  };
  return validated(with_channels(config, channels("in_channels", "in_dim"), channels("out_channels", "out_dim"), path),
                   path);
}

DitConfig infer_config(const WeightIndex& weights, int64_t text_dim) {
  DitConfig config{.dim = weights.size("patch_embedding.weight", 0),
                   .ffn_dim = weights.size("blocks.0.ffn.net.0.proj.weight", 0),
                   .text_dim = text_dim,
                   .freq_dim = weights.size("condition_embedder.time_embedder.linear_1.weight", 1)};
  while (weights.contains(fmt::format("blocks.{}.scale_shift_table", config.layers))) ++config.layers;
  if (const auto heads = weights.metadata().find(kHeadsKey); heads != weights.metadata().end()) {
    std::from_chars(heads->second.data(), heads->second.data() + heads->second.size(), config.heads);
  } else if (config.dim % kUsualHeadDim == 0) {
    config.heads = config.dim / kUsualHeadDim;
  } else {
    throw InputError(fmt::format("{} needs a config.json to tell how its {} channels split into heads", weights.place(),
                                 config.dim));
  }
  return validated(with_channels(config, weights.size("patch_embedding.weight", 1),
                                 weights.size("proj_out.weight", 0) / (kPatch * kPatch), weights.place()),
                   weights.place());
}

// The other parts of a file that has the transformer under no prefix, and the counters of rCM's trainer.
bool is_beside_the_model(const std::string& name) {
  return std::ranges::any_of(std::array{"vae.", "first_stage_model.", "text_encoders.", "accum_"},
                             [&](const char* prefix) { return name.starts_with(prefix); });
}

DitConfig checked_config(const PartFiles& files, const WeightIndex& weights) {
  refuse_relatives(weights);
  if (!weights.contains("patch_embedding.weight")) refuse_absent(weights, Part::kDit);
  const int64_t text_dim = weights.size("condition_embedder.text_embedder.linear_1.weight", 1);
  const std::optional<fs::path> file = files.config();
  const DitConfig config = file ? read_config(*file, text_dim) : infer_config(weights, text_dim);
  std::vector<std::string> others = weights.check(parameter_shapes(config));
  std::erase_if(others, is_beside_the_model);
  if (!others.empty()) {
    refuse_model(weights.place(), fmt::format("a model with the tensor {}, which a Wan model of {} layers lacks",
                                              excerpt(others.front()), config.layers));
  }
  return config;
}

}  // namespace

StoredDit index_dit(const std::string& source) {
  const PartFiles files(source, Part::kDit);
  WeightIndex weights = index_part(files, Part::kDit, original_dit_name);
  const DitConfig config = checked_config(files, weights);
  return {std::move(weights), config};
}

DitConfig load_dit_config(const std::string& source) {
  const PartFiles files(source, Part::kDit);
  if (!files.weights().empty()) return index_dit(source).config;
  if (const std::optional<fs::path> file = files.config()) return read_config(*file, DitConfig().text_dim);
  throw InputError(files.location().string() +
                   " holds neither config.json nor weights of a Wan transformer in a format that sla2 reads");
}

}  // namespace sla2::model
