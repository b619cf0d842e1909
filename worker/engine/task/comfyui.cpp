#include "worker/engine/task/comfyui.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include <cctype>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/text.h"
#include "model/files/original_names.h"
#include "model/files/stored_model.h"
#include "worker/engine/task/comfyui_weights.h"
#include "worker/engine/task/comfyui_workflow.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;
using Json = nlohmann::ordered_json;

// Of the node's file, which python/sla2/comfyui reads.
constexpr int64_t kVersion = 1;

// What a file can be called, and what ComfyUI takes for neither a folder nor a pattern.
std::string file_stem(std::string name) {
  constexpr size_t kMostBytes = 120;
  const bool is_text = printable(name) == name;
  for (char& letter : name) {
    const auto byte = static_cast<unsigned char>(letter);
    const bool may_stay = byte >= 0x80 ? is_text : std::isalnum(byte) != 0 || letter == '-' || letter == '.';
    if (!may_stay) letter = '_';
  }
  name.erase(0, name.find_first_not_of("._-"));
  size_t end = std::min(name.size(), kMostBytes);
  while ((static_cast<unsigned char>(name[end]) & 0xC0U) == 0x80U) --end;
  name.resize(end);
  // Only the ending that is added to it may speak of an expert: "high" becomes "hi", and "low" "lo".
  while (model::expert_named_by(name + ".safetensors")) {
    const std::string lower = lower_case(name);
    const size_t high = lower.find("high");
    high == std::string::npos ? name.erase(lower.find("low") + 2, 1) : name.erase(high + 2, 2);
  }
  return name.empty() ? "sla2" : name;
}

// ComfyUI reads a model's other sizes from its tensors.
void warn_of_sizes(const model::DitConfig& config) {
  constexpr int64_t kHeadDim = 128;
  const model::DitConfig usual;
  if (config.head_dim() == kHeadDim && config.text_dim == usual.text_dim && config.freq_dim == usual.freq_dim) return;
  spdlog::warn(
      "ComfyUI will not run this model: it needs heads of {} channels, text {} wide and {} time features, and these "
      "are {}, {} and {}",
      kHeadDim, usual.text_dim, usual.freq_dim, config.head_dim(), config.text_dim, config.freq_dim);
}

// The same weights, which leave in `rows` what the node knows them by.
model::DitSource noting_rows(const model::DitSource& dit, model::NamedTensors& rows) {
  constexpr int64_t kRows = 4;
  return {dit.config, [&](const std::string& name) {
            at::Tensor value = dit.take(name);
            // Linear layers, because training with a LoRA changes nothing else.
            const bool is_noted = name.ends_with(".attn1.to_v.weight") || name.ends_with(".ffn.net.2.weight");
            const int64_t block = model::part_of(name, dit.config);
            if (is_noted && (block == 1 || block == dit.config.layers))
              rows["rows." + model::original_dit_name(name)] = value.slice(0, 0, kRows).clone();
            return value;
          }};
}

// Under the keys of sampling.json.
Json describe_sampling(const model::StoredSampling& sampling) {
  const model::SamplerSettings& sampler = sampling.sampler;
  Json stated{{"steps", sampler.steps},
              {"sampler", sampler.solver == model::Solver::kEuler ? "euler" : "unipc"},
              {"shift", sampler.shift}};
  if (!sampler.sigmas.empty()) stated["sigmas"] = sampler.sigmas;
  if (sampler.intervals)
    stated.update({{"step_counts", sampler.intervals->step_counts}, {"intervals", sampler.intervals->sigmas}});
  if (sampling.trained_guidance) stated["trained_guidance"] = *sampling.trained_guidance;
  if (sampling.int8_linear) stated["linear_quantization"] = "int8";
  return stated;
}

void write_transformer(const Transformer& transformer, const model::ModelPart& part,
                       const model::StoredSampling& sampling, v1::Export::Format format, const fs::path& folder,
                       const std::string& name) {
  const model::DitSource& dit = transformer.weights;
  model::TensorFile file;
  save_comfyui_weights(noting_rows(dit, file.tensors), format, folder / "diffusion_models" / name);

  Json described{{"weights", name},
                 {"layers", dit.config.layers},
                 {"heads", dit.config.heads},
                 {"head_dim", dit.config.head_dim()},
                 {"input_channels", dit.config.input_channels()}};
  if (model::is_expert(part.name)) described.update({{"expert", part.name}, {"boundary", sampling.sampler.boundary}});
  file.metadata = {{"format", "sla2_comfyui"},
                   {"format_version", fmt::to_string(kVersion)},
                   {"model", described.dump()},
                   {"sampling", describe_sampling(sampling).dump()}};
  for (const auto& [parameter, shape] : model::parameter_shapes(dit.config)) {
    if (model::is_of_intervals(parameter)) file.tensors[parameter] = dit.take(parameter);
  }
  if (transformer.sparse) {
    const model::Router& router = transformer.sparse->router;
    Json settings = model::router_metadata(router);
    settings["layers"] = fmt::to_string(router.layers.size());
    file.metadata["router"] = settings.dump();
    file.metadata["quantization"] = kernels::quantization_name(transformer.sparse->quantization);
    file.tensors.merge(model::router_tensors(router));
  }
  model::write_safetensors(folder / "sla2" / name, file);
}

}  // namespace

void write_comfyui(const Pipeline& pipeline, const std::string& name, v1::Export::Format format,
                   const fs::path& folder) {
  warn_of_sizes(pipeline.transformers.front().weights.config);
  create_folders(folder / "diffusion_models");
  create_folders(folder / "sla2");
  const std::string stem = file_stem(name);
  std::vector<std::string> files;
  for (const model::ModelPart& part : pipeline.spec.parts()) {
    files.push_back(stem + part.tag("_") + ".safetensors");
    write_transformer(pipeline.transformers.at(part.index()), part, pipeline.sampling, format, folder, files.back());
  }
  write_file(folder / (stem + ".json"), comfyui_workflow(pipeline.spec, pipeline.sampling, files, stem));
}

}  // namespace sla2::engine
