#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/activity.h"
#include "base/error.h"
#include "base/files.h"
#include "model/files/json_file.h"
#include "model/files/mapped_file.h"
#include "model/files/stored_parts.h"
#include "model/wan/model_folder.h"
#include "model/wan/pixels_codec.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

// A hard link outlives its source and costs nothing. It cannot cross file systems, so there the file is copied.
void link_into(const fs::path& folder, const fs::path& file) {
  const fs::path target = fs::canonical(file);
  const fs::path link = folder / file.filename();
  std::error_code error;
  if (!fs::is_symlink(link) && fs::equivalent(target, link, error)) return;
  const fs::path draft = folder / ".draft-link";
  fs::remove(draft);
  fs::create_hard_link(target, draft, error);
  if (!error) return rename_durably(draft, link);
  constexpr size_t kPieceBytes = 1U << 24U;
  const MappedFile source(target);
  DurableFile copy(link);
  for (size_t offset = 0; offset < source.bytes().size(); offset += kPieceBytes) {
    copy.append(source.bytes().substr(offset, kPieceBytes));
    note_work();
  }
  copy.commit();
}

// Links a part if diffusers could load it as it is, and says whether it did.
bool link_part(const fs::path& folder, const PartFiles& files, const std::string& stem) {
  const std::vector<fs::path> weights = files.weights();
  const std::optional<fs::path> index = files.shard_index();
  const bool usual_name = (index ? *index : weights.front()).filename().string().starts_with(stem + ".safetensors");
  if (!usual_name || !files.config()) return false;
  for (const fs::path& file : weights) link_into(folder, file);
  if (index) link_into(folder, *index);
  link_into(folder, *files.config());
  return true;
}

void write_converted(const fs::path& path, const WeightIndex& index, const NamedShapes& shapes, at::ScalarType widest) {
  Weights weights(index);
  TensorFile file{.metadata = {{"format", "pt"}}};
  for (const auto& [name, shape] : shapes) {
    const at::Tensor value = weights.take(name);
    file.tensors[name] = value.element_size() > int64_t(c10::elementSize(widest)) ? value.to(widest) : value;
  }
  write_safetensors(path, file);
}

void write_tokenizer(const fs::path& folder, const PartFiles& files, const std::string& model) {
  create_folders(folder);
  if (const std::optional<fs::path> file = files.tokenizer()) {
    for (const char* name : {"spiece.model", "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json"}) {
      if (fs::exists(file->parent_path() / name)) link_into(folder, file->parent_path() / name);
    }
  } else {
    write_file(folder / "spiece.model", model);
  }
  if (!fs::exists(folder / "tokenizer_config.json")) {
    write_file(folder / "tokenizer_config.json", "{\"tokenizer_class\": \"T5Tokenizer\", \"extra_ids\": 0}\n");
  }
}

// Returns the encoder's class in transformers.
std::string write_text_encoder(const fs::path& pipeline, const PartFiles& files, const StoredT5& t5) {
  const T5Config& config = t5.config;
  const fs::path folder = pipeline / "text_encoder";
  create_folders(folder);
  write_tokenizer(pipeline / "tokenizer", files, t5.tokenizer);
  // With one layer the two are the same, and WanPipeline expects umT5.
  bool is_umt5 = config.bias_per_layer || config.layers == 1;
  if (link_part(folder, files, "model")) {
    is_umt5 = JsonFile(folder / "config.json").find<std::string>("model_type") == "umt5";
  } else {
    // Widened to float32, an FP8 umT5 would take 23 GB. bfloat16 holds it with room to spare.
    const bool has_fp8 = std::ranges::any_of(t5.weights.stored(),
                                             [](const auto& entry) { return entry.second.type.starts_with("F8_"); });
    write_converted(folder / "model.safetensors", t5.weights, parameter_shapes(config),
                    has_fp8 ? at::kBFloat16 : at::kFloat);
    write_file(folder / "config.json",
               fmt::format(R"({{
  "model_type": "{}",
  "vocab_size": {},
  "d_model": {},
  "d_kv": {},
  "d_ff": {},
  "num_heads": {},
  "num_layers": {},
  "relative_attention_num_buckets": {},
  "relative_attention_max_distance": {},
  "layer_norm_epsilon": {},
  "feed_forward_proj": "gated-gelu"
}}
)",
                           is_umt5 ? "umt5" : "t5", config.vocabulary, config.width, config.head_dim, config.ffn_dim,
                           config.heads, config.layers, config.buckets, config.max_distance, config.eps));
  }
  return is_umt5 ? "UMT5EncoderModel" : "T5EncoderModel";
}

void write_vae(const fs::path& folder, const PartFiles& files) {
  const StoredVae vae = index_vae(files);
  const bool diffusers_names = vae.weights.stored().contains("quant_conv.weight");
  if (diffusers_names && link_part(folder, files, "diffusion_pytorch_model")) return;
  const VaeConfig& config = vae.config;
  std::array<int64_t, VaeConfig::kLevels> multipliers = config.widths;
  for (int64_t& multiplier : multipliers) multiplier /= config.base_width;
  write_converted(folder / "diffusion_pytorch_model.safetensors", vae.weights, parameter_shapes(config), at::kFloat);
  write_file(folder / "config.json",
             fmt::format(R"({{
  "_class_name": "AutoencoderKLWan",
  "base_dim": {},
  "dim_mult": [{}],
  "num_res_blocks": {},
  "z_dim": 16,
  "temperal_downsample": [false, true, true],
  "latents_mean": [{}],
  "latents_std": [{}]
}}
)",
                         config.base_width, fmt::join(multipliers, ", "), config.residual_blocks,
                         fmt::join(vae.mean, ", "), fmt::join(vae.deviation, ", ")));
}

}  // namespace

void write_pipeline(const fs::path& folder, const DitSource& dit, const PipelineSources& sources,
                    const StoredSampling& sampling) {
  const PartFiles text_files(sources.text_encoder, Part::kTextEncoder);
  const StoredT5 t5 = index_t5(text_files);
  if (t5.config.width != dit.config.text_dim) {
    throw InputError(fmt::format("the text encoder {} is {} wide, but the model reads text that is {} wide",
                                 t5.weights.place(), t5.config.width, dit.config.text_dim));
  }
  const bool pixels = is_pixels_source(sources.codec);
  create_folders(folder / "vae");
  if (pixels) {
    write_pixels_marker(folder / "vae");
  } else {
    write_vae(folder / "vae", PartFiles(sources.codec, Part::kCodec));
  }
  const std::string text_class = write_text_encoder(folder, text_files, t5);
  write_sampling(folder, sampling);
  save_dit(dit, folder / "transformer");
  if (dit.config.intervals > 0) save_intervals(dit, folder / kIntervalsFile);
  write_file(folder / "model_index.json",
             fmt::format(R"({{
  "_class_name": "WanPipeline",
  "_diffusers_version": "0.33.0",
  "scheduler": ["diffusers", {}],
  "text_encoder": ["transformers", "{}"],
  "tokenizer": ["transformers", "T5Tokenizer"],
  "transformer": ["diffusers", "WanTransformer3DModel"],
  "vae": {}
}}
)",
                         nlohmann::json(scheduler_class(sampling)).dump(), text_class,
                         pixels ? "[null, null]" : R"(["diffusers", "AutoencoderKLWan"])"));
}

}  // namespace sla2::model
