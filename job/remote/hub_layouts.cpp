#include "job/remote/hub_layouts.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <optional>
#include <ranges>
#include <regex>

#include "base/error.h"
#include "base/text.h"
#include "model/files/stored_model.h"

namespace sla2::remote {
namespace {

namespace fs = std::filesystem;
using model::Part;
using Names = std::vector<std::string>;
/// The files of each model in a folder, by the name that its shards have in common.
using Models = std::map<std::string, Names>;

// In the layouts of diffusers, Wan and ComfyUI.
std::optional<Part> part_placed_at(const std::string& file) {
  static const std::map<Part, std::regex> places{
      {Part::kDit, std::regex("(transformer(_2)?|(high|low)_noise_model|(split_files/)?diffusion_models)/[^/]+")},
      {Part::kCodec, std::regex(R"((split_files/)?vae/[^/]+|Wan2\.[12]_VAE\.\w+)")},
      {Part::kTextEncoder, std::regex(R"((split_files/)?text_encoders?/[^/]+|models_t5_umt5-xxl-enc-bf16\.\w+)")}};
  for (const auto& [part, place] : places) {
    if (std::regex_match(file, place)) return part;
  }
  return std::nullopt;
}

Names choose_among(Models models) {
  for (const char* usual : {"diffusion_pytorch_model.safetensors", "model.safetensors", "diffusion_pytorch_model.bin",
                            "pytorch_model.bin"}) {
    if (models.contains(usual)) return models.at(usual);
  }
  const auto is_pickled = [](const auto& one) { return !one.first.ends_with(".safetensors"); };
  if (!std::ranges::all_of(models, is_pickled)) std::erase_if(models, is_pickled);
  Names files;
  for (const auto& [name, shards] : models) std::ranges::copy(shards, std::back_inserter(files));
  const auto is_expert = [](const auto& one) { return model::expert_named_by(one.first).has_value(); };
  if (models.size() == 1 || (models.size() == 2 && std::ranges::all_of(models, is_expert))) return files;
  throw InputError(fmt::format("it holds several models ({}); download the one that you mean, and give its path",
                               excerpt(fmt::format("{}", fmt::join(files, ", ")), 300)));
}

}  // namespace

Names weights_among(const Names& files, Part part, bool is_base) {
  static const std::regex of_weights(R"((?!intervals)(.+?)(-\d{5}-of-\d{5})?(\.(safetensors|pth|pt|bin)))");
  // By folder.
  std::map<fs::path, Models> placed;
  Models loose;
  for (const std::string& file : files) {
    const std::string name = fs::path(file).filename();
    std::smatch match;
    if (!std::regex_match(name, match, of_weights)) continue;
    const std::optional<Part> owner = part_placed_at(file);
    if (owner == part) placed[fs::path(file).parent_path()][match.str(1) + match.str(3)].push_back(file);
    if (!owner && file == name) loose[match.str(1) + match.str(3)].push_back(file);
  }
  if (placed.empty() && !loose.empty() && (part == Part::kDit || !is_base)) return choose_among(loose);
  Names chosen;
  for (const auto& [folder, models] : placed) std::ranges::copy(choose_among(models), std::back_inserter(chosen));
  return chosen;
}

}  // namespace sla2::remote
