#include "model/wan/model_folder.h"

#include <fmt/format.h>

#include "base/activity.h"
#include "base/error.h"
#include "base/files.h"
#include "model/files/json_file.h"
#include "model/files/original_names.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kIntervalsVersion = 1;

at::Tensor take_finite(Weights& weights, const std::string& parameter) {
  note_work();
  // Always a copy: a matrix product's rounding depends on alignment, which in a file is a matter of chance.
  at::Tensor value =
      weights.take(parameter).to(at::kFloat, /*non_blocking=*/false, /*copy=*/true, at::MemoryFormat::Contiguous);
  const auto [least, most] = value.aminmax();
  if (!std::isfinite(least.item<double>()) || !std::isfinite(most.item<double>())) {
    throw InputError(fmt::format("in {}, {} holds NaN or infinity", weights.place(), parameter));
  }
  return value;
}

void write_weights(const DitSource& dit, const fs::path& path, TensorFile file,
                   const WeightIndex::OriginalName& rename) {
  std::map<std::string, std::string> parameters;
  for (const auto& [name, shape] : parameter_shapes(dit.config.plain())) {
    parameters[rename(name)] = name;
    file.tensors[rename(name)] = at::empty(shape, at::device(at::kMeta).dtype(at::kFloat));
  }
  file.metadata["format"] = "pt";
  write_safetensors(path, file, [&](const std::string& name) { return dit.take(parameters.at(name)); });
}

DitSource with_stored_intervals(const DitSource& plain, int64_t count, const fs::path& path) {
  TensorFile file = read_safetensors(path);
  check_format_version(path, std::strtol(file.metadata["format_version"].c_str(), nullptr, 10), kIntervalsVersion);
  const DitConfig config = with_intervals(plain, count).config;
  for (const auto& [name, shape] : parameter_shapes(config)) {
    if (!is_of_intervals(name)) continue;
    at::Tensor& tensor = file.tensors[name];
    if (tensor.defined()) tensor = tensor.to(at::kFloat, /*non_blocking=*/false, /*copy=*/true);
    if (!tensor.defined() || !tensor.sizes().equals(shape) || !tensor.isfinite().all().item<bool>())
      throw InputError(fmt::format("{} has no finite {} of shape [{}]", path.string(), name, fmt::join(shape, ", ")));
  }
  return {config, [take = plain.take, layers = file.tensors](const std::string& name) {
            return is_of_intervals(name) ? layers.at(name) : take(name);
          }};
}

}  // namespace

DitSource open_dit(const std::string& source) {
  const StoredDit stored = index_dit(source);
  const auto weights = std::make_shared<Weights>(stored.weights);
  DitSource plain{stored.config, [weights](const std::string& name) { return take_finite(*weights, name); }};
  const std::optional<Intervals> intervals = read_sampling(source).sampler.intervals;
  if (!intervals) return plain;
  const size_t part = place_in_pipeline(PartFiles(source, Part::kDit).location()).value_or(0);
  return with_stored_intervals(plain, intervals->count(), intervals_file_in(pipeline_around(source), part));
}

void save_intervals(const DitSource& dit, const fs::path& path) {
  TensorFile file{.metadata = {{"format_version", fmt::to_string(kIntervalsVersion)}}};
  for (const auto& [name, shape] : parameter_shapes(dit.config)) {
    if (is_of_intervals(name)) file.tensors[name] = dit.take(name);
  }
  write_safetensors(path, file);
}

void save_dit(const DitSource& dit, const fs::path& folder) {
  const DitConfig& config = dit.config;
  create_folders(folder);
  write_weights(dit, folder / "diffusion_pytorch_model.safetensors", {}, std::identity());
  // Loaders would prefer the shards of a model that was here before.
  fs::remove(folder / "diffusion_pytorch_model.safetensors.index.json");
  write_file(folder / "config.json",
             fmt::format(R"({{
  "_class_name": "WanTransformer3DModel",
  "attention_head_dim": {},
  "cross_attn_norm": true,
  "eps": {},
  "ffn_dim": {},
  "freq_dim": {},
  "in_channels": {},
  "num_attention_heads": {},
  "num_layers": {},
  "out_channels": {},
  "patch_size": [1, 2, 2],
  "qk_norm": "rms_norm_across_heads",
  "rope_max_seq_len": 1024,
  "text_dim": {}
}}
)",
                         config.head_dim(), config.eps, config.ffn_dim, config.freq_dim, config.input_channels(),
                         config.heads, config.layers, config.latents.channels, config.text_dim));
}

void save_dit_file(const DitSource& dit, const fs::path& path) {
  write_weights(dit, path, {.metadata = {{kHeadsKey, fmt::to_string(dit.config.heads)}}}, original_dit_name);
}

}  // namespace sla2::model
