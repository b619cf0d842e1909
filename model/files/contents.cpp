#include "model/files/contents.h"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <system_error>

#include "base/digest.h"
#include "base/error.h"
#include "model/files/limits.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

constexpr std::array kParts{Part::kDit, Part::kTextEncoder, Part::kCodec};

// A part has this tensor, and another whose name starts so. One alone would be found in CLIP or in other VAEs too.
struct Signature {
  Part part;
  std::string_view tensor;
  std::string_view branch;
};

constexpr auto kSignatures =
    std::to_array<Signature>({{Part::kDit, "patch_embedding.weight", "time_projection."},
                              {Part::kDit, "patch_embedding.weight", "condition_embedder.time_proj."},
                              {Part::kTextEncoder, "encoder.final_layer_norm.weight", "encoder.block."},
                              {Part::kTextEncoder, "token_embedding.weight", "blocks.0.pos_embedding."},
                              {Part::kCodec, "quant_conv.weight", "encoder.mid_block.resnets.0.norm1.gamma"},
                              {Part::kCodec, "conv1.weight", "encoder.middle.0.residual.0.gamma"}});

bool has_branch(const IndexedTensors& tensors, const std::string& branch) {
  const auto first = tensors.lower_bound(branch);
  return first != tensors.end() && first->first.starts_with(branch);
}

int64_t rows_of(const IndexedTensors& tensors, const std::string& prefix, std::initializer_list<const char*> names) {
  for (const char* name : names) {
    const auto found = tensors.find(prefix + name);
    if (found != tensors.end() && !found->second.shape.empty()) return found->second.shape.front();
  }
  return 0;
}

Contents read_contents(const std::vector<fs::path>& files) {
  const IndexedTensors tensors = index_weight_files(files).tensors;
  Contents contents;
  for (const Part part : kParts) {
    const std::set<std::string> prefixes = prefixes_of(tensors, part);
    if (prefixes.empty()) continue;
    contents.parts.insert(part);
    const std::string& prefix = *prefixes.begin();
    if (part == Part::kTextEncoder) {
      const std::string second = prefix + "encoder.block.1.";
      contents.is_umt5 =
          !has_branch(tensors, second) || has_branch(tensors, second + "layer.0.SelfAttention.relative_attention_bias");
    } else if (part == Part::kDit) {
      contents.latent_channels = rows_of(tensors, prefix, {"head.head.bias", "proj_out.bias"}) / (kPatch * kPatch);
    } else if (!contents.parts.contains(Part::kDit)) {
      contents.latent_channels = rows_of(tensors, prefix, {"conv1.weight", "quant_conv.weight"}) / 2;
    }
  }
  return contents;
}

std::string chosen_prefix(const std::set<std::string>& prefixes, Part part, const std::string& place) {
  if (prefixes.size() <= 1) return prefixes.empty() ? "" : *prefixes.begin();
  // These name the model itself, whatever copies of it a trainer has put beside them.
  for (const char* usual : {"model.diffusion_model.", "diffusion_model.", "transformer.", "vae.", "first_stage_model.",
                            "model_state.", "state_dict."}) {
    if (prefixes.contains(usual)) return usual;
  }
  // Distillers save the student's moving average, which is what they sample with, beside the student and its critic.
  for (const char* student : {"generator_ema.", "net_ema.", "generator.", "net."}) {
    const auto is_it = [&](const std::string& prefix) {
      return ("." + prefix).find(fmt::format(".{}", student)) != std::string::npos;
    };
    if (std::ranges::count_if(prefixes, is_it) == 1) return *std::ranges::find_if(prefixes, is_it);
  }
  throw InputError(fmt::format("{} holds more than one {}, as under '{}' and '{}'; save each in a file of its own",
                               place, title_of(part), excerpt(*prefixes.begin()), excerpt(*prefixes.rbegin())));
}

std::string how_to_give(Part part) { return part == Part::kDit ? "" : "; give one" + key_for(part); }

}  // namespace

Contents contents_of(const fs::path& file) {
  // Loading a job looks for each part many times, and a folder may hold dozens of models.
  thread_local std::map<fs::path, std::pair<std::string, Contents>> known;
  if (known.size() > kMostSearched) known.clear();
  std::string stamps;
  Contents contents;
  try {
    const std::vector<fs::path> files = shards_of(file);
    for (const fs::path& one : files) stamps += access(one.c_str(), R_OK) == 0 ? stamp_of(one) : "unreadable";
    if (known[file].first == stamps) return known[file].second;
    contents = read_contents(files);
  } catch (const InputError& error) {
    contents.fault = error.what();
  } catch (const std::system_error& error) {
    // The next attempt may fare better.
    return {.fault = error.what()};
  }
  known[file] = {stamps, contents};
  return contents;
}

std::set<std::string> prefixes_of(const IndexedTensors& tensors, Part part) {
  std::set<std::string> prefixes;
  for (const Signature& signature : kSignatures) {
    for (const auto& [name, tensor] : tensors) {
      if (signature.part != part || !name.ends_with(signature.tensor)) continue;
      const std::string prefix = name.substr(0, name.size() - signature.tensor.size());
      if (has_branch(tensors, prefix + std::string(signature.branch))) prefixes.insert(prefix);
    }
  }
  return prefixes;
}

WeightIndex index_part(const PartFiles& files, Part part, WeightIndex::OriginalName original_name) {
  const std::string place = files.location();
  const std::vector<fs::path> weights = files.weights();
  if (weights.empty()) refuse_empty(place, part);
  const std::set<std::string> prefixes = prefixes_of(index_weight_files(weights).tensors, part);
  const std::string prefix = chosen_prefix(prefixes, part, place);
  WeightIndex index(files, std::move(original_name), {prefix});
  // Another model's weights would be of no use in full either.
  if (!prefixes.empty()) refuse_quantized(place, index.stored());
  return index;
}

void refuse_empty(const std::string& place, Part part) {
  throw InputError(fmt::format("{} holds no weights of a {}{}", place, title_of(part), how_to_give(part)));
}

void refuse_absent(const WeightIndex& weights, Part part) {
  std::vector<std::string> others;
  for (const Part other : kParts) {
    if (other != part && !prefixes_of(weights.stored(), other).empty()) others.push_back(title_of(other));
  }
  throw InputError(fmt::format("{} holds no {}{}{}{}", weights.place(), title_of(part),
                               others.empty() ? "" : ", but a ", fmt::join(others, " and a "), how_to_give(part)));
}

std::string key_for(Part part) {
  if (part == Part::kDit) return "";
  return part == Part::kCodec ? " as model.vae or --vae" : " as model.text_encoder or --text-encoder";
}

std::string title_of(Part part) {
  return part == Part::kDit ? "Wan transformer" : part == Part::kCodec ? "Wan VAE" : "T5 or umT5 text encoder";
}

}  // namespace sla2::model
