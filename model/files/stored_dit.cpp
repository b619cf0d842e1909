#include "model/files/stored_dit.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>

#include "base/error.h"
#include "base/text.h"
#include "model/files/json_file.h"
#include "model/files/original_names.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

// Of every published Wan model. No tensor's shape shows it.
constexpr int64_t kUsualHeadDim = 128;

[[noreturn]] void refuse(const std::string& place, std::string_view kind) {
  throw InputError(
      fmt::format("{} is {}, and only Wan2.1 text-to-video and Wan2.2's T2V A14B, I2V A14B and TI2V 5B are supported",
                  place, kind));
}

struct Relative {
  std::string_view title;
  /// In the name of one of its tensors, or in its config's class or type.
  std::vector<std::string_view> marks;
};

// Animate and Wan2.1's Fun models have the tensors of image-to-video too, and so come first.
void refuse_relatives(const std::string& place, const std::vector<std::string>& names) {
  static const std::vector<Relative> relatives{
      {"a Wan VACE model", {"vace"}},
      {"a Wan2.2 S2V (speech-to-video) model", {"s2v", "audio_injector"}},
      {"a Wan2.2 Animate model", {"animate", "face_adapter", "pose_patch_embedding"}},
      {"a Wan Fun control model", {"control_adapter", "ref_conv"}},
      {"a Wan2.1 image-to-video model, or a Fun model made from one", {"img_emb", "image_embedder", "flf2v"}}};
  for (const auto& [title, marks] : relatives) {
    for (const std::string& name : names) {
      const auto is_in_name = [lower = lower_case(name)](std::string_view mark) {
        return lower.find(mark) != std::string::npos;
      };
      if (std::ranges::any_of(marks, is_in_name)) refuse(place, title);
    }
  }
}

// The channels say what a model works on, and how it takes a picture.
DitConfig with_channels(DitConfig config, int64_t inputs, int64_t outputs, const std::string& place) {
  for (const ModelSpec& spec : model_specs()) {
    config.latents = spec.latents;
    config.picture = spec.picture;
    if (config.input_channels() == inputs && spec.latents.channels == outputs) return config;
  }
  const bool has_wans_latents = outputs == kWan21Latents.channels || outputs == kWan22Latents.channels;
  refuse(place, has_wans_latents && inputs > outputs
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
  const std::string type = file.find<std::string>("_class_name").value_or("WanModel");
  const std::string task = file.find<std::string>("model_type").value_or("t2v");
  refuse_relatives(path, {type, task, file.find<int64_t>("image_dim") ? "image_embedder" : ""});
  if (type != "WanModel" && type != "WanTransformer3DModel") refuse(path, "the config of a " + type);
  if (task != "t2v" && task != "i2v" && task != "ti2v") refuse(path, "the config of a model of type " + task);
  const std::vector<double> patch = {1, kPatch, kPatch};
  if (file.find<std::vector<double>>("patch_size").value_or(patch) != patch ||
      file.find<int64_t>("text_len").value_or(kTextLength) != kTextLength ||
      !file.find<bool>("cross_attn_norm").value_or(true)) {
    refuse(path, "a model with another patch_size, text_len or cross_attn_norm");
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
  const auto channels = [&](const char* key, const char* original_key) {
    return file.find<int64_t>(key).value_or(file.find<int64_t>(original_key).value_or(kWan21Latents.channels));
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

void refuse_other_models(const WeightIndex& weights) {
  std::vector<std::string> names;
  for (const auto& [name, tensor] : weights.stored()) {
    if (name.find("lora_") != std::string::npos)
      throw InputError(weights.place() + " is a LoRA adapter, not a whole model");
    names.push_back(name);
  }
  refuse_relatives(weights.place(), names);
  if (!weights.contains("patch_embedding.weight")) {
    throw InputError(weights.place() + " holds no Wan transformer: it has no tensor named patch_embedding.weight");
  }
}

WeightIndex index_weights(const PartFiles& files) {
  return {files, original_dit_name, {"model.diffusion_model.", "diffusion_model.", "transformer.", "state_dict."}};
}

DitConfig checked_config(const PartFiles& files, const WeightIndex& weights) {
  refuse_other_models(weights);
  const int64_t text_dim = weights.size("condition_embedder.text_embedder.linear_1.weight", 1);
  const std::optional<fs::path> file = files.config();
  const DitConfig config = file ? read_config(*file, text_dim) : infer_config(weights, text_dim);
  const std::vector<std::string> others = weights.check(parameter_shapes(config));
  if (!others.empty()) {
    throw InputError(fmt::format("{} holds the tensor {}, which a Wan model of {} layers lacks", weights.place(),
                                 others.front(), config.layers));
  }
  return config;
}

}  // namespace

StoredDit index_dit(const std::string& source) {
  const PartFiles files(source, Part::kDit);
  WeightIndex weights = index_weights(files);
  const DitConfig config = checked_config(files, weights);
  return {std::move(weights), config};
}

DitConfig load_dit_config(const std::string& source) {
  const PartFiles files(source, Part::kDit);
  if (!files.weights().empty()) return index_dit(source).config;
  if (const std::optional<fs::path> file = files.config()) return read_config(*file, DitConfig().text_dim);
  throw InputError(files.location().string() + " holds neither config.json nor weights of a Wan transformer");
}

}  // namespace sla2::model
