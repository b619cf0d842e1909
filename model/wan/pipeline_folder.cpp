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
  write_converted(folder / "diffusion_pytorch_model.safetensors", vae.weights, parameter_shapes(vae.config),
                  at::kFloat);
  write_file(folder / "config.json", diffusers_config_of(vae));
}

nlohmann::ordered_json pipeline_index(const DitConfig& config, const StoredSampling& sampling,
                                      const std::string& text_class, bool has_vae) {
  using Json = nlohmann::ordered_json;
  const Json transformer = Json::array({"diffusers", "WanTransformer3DModel"});
  const Json absent = Json::array({nullptr, nullptr});
  const bool needs_picture = config.picture == PictureInput::kChannels;
  Json index{{"_class_name", needs_picture ? "WanImageToVideoPipeline" : "WanPipeline"},
             {"_diffusers_version", "0.33.0"},
             {"scheduler", Json::array({"diffusers", scheduler_class(sampling)})},
             {"text_encoder", Json::array({"transformers", text_class})},
             {"tokenizer", Json::array({"transformers", "T5Tokenizer"})},
             {"transformer", transformer},
             {"vae", has_vae ? Json::array({"diffusers", "AutoencoderKLWan"}) : absent}};
  if (sampling.sampler.boundary > 0)
    index.update({{"transformer_2", transformer}, {"boundary_ratio", sampling.sampler.boundary}});
  if (needs_picture) index.update({{"image_encoder", absent}, {"image_processor", absent}});
  if (config.picture == PictureInput::kFirstFrame) index["expand_timesteps"] = true;
  return index;
}

}  // namespace

void write_pipeline(const fs::path& folder, const std::vector<DitSource>& transformers, const PipelineSources& sources,
                    const StoredSampling& sampling) {
  const DitConfig& config = transformers.front().config;
  const PartFiles text_files(sources.text_encoder, Part::kTextEncoder);
  const StoredT5 t5 = index_t5(text_files);
  if (t5.config.width != config.text_dim) {
    throw InputError(fmt::format("the text encoder {} is {} wide, but the model reads text that is {} wide",
                                 t5.weights.place(), t5.config.width, config.text_dim));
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
  for (size_t part = 0; part < transformers.size(); ++part) {
    save_dit(transformers[part], transformer_folder(folder, part));
    if (config.intervals > 0) save_intervals(transformers[part], intervals_file_in(folder, part));
  }
  write_file(folder / kPipelineIndex, pipeline_index(config, sampling, text_class, !pixels).dump(2) + "\n");
}

}  // namespace sla2::model
