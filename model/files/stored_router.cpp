#include "model/files/stored_router.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <sstream>

#include "base/error.h"
#include "kernels/blocks.h"
#include "model/files/finite_weights.h"
#include "model/files/json_file.h"
#include "model/files/part_files.h"
#include "model/files/weight_index.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kRouterVersion = 1;
constexpr size_t kMostLayers = 1024;

// -1 if it is no number.
template <typename Number>
Number number_in(std::string_view text) {
  Number number = -1;
  return std::from_chars(text.begin(), text.end(), number).ptr == text.end() ? number : -1;
}

std::string entry_of(const Metadata& metadata, const std::string& key, const std::string& otherwise = "") {
  const auto found = metadata.find(key);
  return found == metadata.end() ? otherwise : found->second;
}

double parse_sparsity(std::string_view text) {
  const auto sparsity = number_in<double>(text);
  if (std::isnan(sparsity) || sparsity < 0 || sparsity >= 1) throw InputError("it has no sparsity from 0 to below 1");
  return sparsity;
}

Scheme parse_scheme(const Metadata& metadata) {
  const auto one_of = [&](const char* key, const auto& words) {
    std::string word = entry_of(metadata, key, words.front());
    if (std::ranges::count(words, word) == 0)
      throw InputError(fmt::format("its {} is none of {}", key, fmt::join(words, ", ")));
    return word;
  };
  return {find_method(entry_of(metadata, "method", Scheme().method)).name, one_of("order", kOrders),
          one_of("tail", std::array{"linear", "centroid"}) == "centroid"};
}

bool fits(const IndexedFile& file, const RouterSettings& settings, const DitConfig& config) {
  const std::vector<MethodTensor> tensors = settings.scheme.tensors();
  if (std::ssize(file.tensors) != config.layers * std::ssize(tensors) ||
      (tensors.empty() && number_in<int64_t>(entry_of(file.metadata, "layers")) != config.layers) ||
      (!settings.layer_sparsity.empty() && std::ssize(settings.layer_sparsity) != config.layers)) {
    return false;
  }
  for (int64_t layer = 0; layer < config.layers; ++layer) {
    for (const MethodTensor& tensor : tensors) {
      const auto stored = file.tensors.find(fmt::format("blocks.{}.{}", layer, tensor.name));
      if (stored == file.tensors.end() || stored->second.bytes == 0 || stored->second.shape.empty()) return false;
      const int64_t blocks =
          settings.grid ? kernels::query_blocks(settings.grid->tokens()) : stored->second.shape.back();
      std::vector<int64_t> shape{config.heads};
      for (const MethodTensor::Side side : tensor.sides)
        shape.push_back(side == MethodTensor::Side::kChannels ? config.head_dim() : blocks);
      if (stored->second.shape != shape) return false;
    }
  }
  return true;
}

}  // namespace

Metadata router_metadata(const RouterSettings& settings) {
  Metadata metadata{{"format_version", fmt::to_string(kRouterVersion)},
                    {"sparsity", fmt::to_string(settings.sparsity)}};
  if (settings.grid) metadata["grid"] = format_grid(*settings.grid);
  if (settings.scheme.method != Scheme().method) metadata["method"] = settings.scheme.method;
  if (settings.scheme.order != kRaster) metadata["order"] = settings.scheme.order;
  if (settings.scheme.centroids) metadata["tail"] = "centroid";
  if (!settings.layer_sparsity.empty()) {
    metadata["layer_sparsity"] = fmt::format("{}", fmt::join(settings.layer_sparsity, ","));
  }
  return metadata;
}

RouterSettings parse_router_metadata(const Metadata& metadata, const fs::path& file) {
  check_format_version(file, number_in<int64_t>(entry_of(metadata, "format_version")), kRouterVersion);
  try {
    RouterSettings settings{.sparsity = parse_sparsity(entry_of(metadata, "sparsity")),
                            .scheme = parse_scheme(metadata)};
    if (metadata.contains("grid")) settings.grid = parse_grid(metadata.at("grid"));
    if (settings.scheme.order != kRaster && !settings.grid) throw InputError("its order needs a grid, and it has none");
    std::istringstream levels(entry_of(metadata, "layer_sparsity"));
    for (std::string level; std::getline(levels, level, ',');) {
      settings.layer_sparsity.push_back(parse_sparsity(level));
      if (settings.layer_sparsity.size() > kMostLayers)
        throw InputError(fmt::format("its layer_sparsity has more levels than the limit of {}", kMostLayers));
    }
    return settings;
  } catch (const InputError& error) {
    throw InputError(fmt::format("cannot load the router {}: {}", file.string(), error.what()));
  }
}

fs::path router_file_in(const fs::path& pipeline, size_t part) {
  return pipeline / ("sla2" + pipeline_suffix(part)) / "router.safetensors";
}

// It lies beside transformer/, whichever of the two folders was given.
std::optional<fs::path> find_router(const std::string& source) {
  const fs::path dit = PartFiles(source, Part::kDit).location();
  const std::optional<size_t> part = place_in_pipeline(dit);
  const fs::path file = router_file_in(dit.parent_path(), part.value_or(0));
  return part && fs::is_directory(file.parent_path()) ? std::optional(file) : std::nullopt;
}

void check_router_file(const fs::path& file, const DitConfig& config) {
  const IndexedFile index = index_safetensors(file);
  const RouterSettings settings = parse_router_metadata(index.metadata, file);
  if (fits(index, settings, config)) return check_finite(file, index.tensors);
  throw InputError(fmt::format("{} is not the router of a model with {} layers and {} heads of {} channels",
                               file.string(), config.layers, config.heads, config.head_dim()));
}

}  // namespace sla2::model
