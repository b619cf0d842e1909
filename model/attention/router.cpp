#include "model/attention/router.h"

#include <fmt/format.h>

#include <charconv>

#include "base/error.h"
#include "base/files.h"
#include "kernels/blocks.h"
#include "model/files/json_file.h"

namespace sla2::model {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kSettingsVersion = 1;
constexpr int64_t kMostLayers = 1024;

std::string stored_name(size_t layer, const std::string& tensor) { return fmt::format("blocks.{}.{}", layer, tensor); }

at::Tensor untrained(const MethodTensor& tensor, int64_t heads, int64_t dim, int64_t query_blocks) {
  std::vector<int64_t> shape{heads};
  for (const MethodTensor::Side side : tensor.sides)
    shape.push_back(side == MethodTensor::Side::kChannels ? dim : query_blocks);
  if (tensor.start == MethodTensor::Start::kIdentity) return at::eye(dim, at::kFloat).repeat({heads, 1, 1});
  return at::full(shape, tensor.start == MethodTensor::Start::kOnes ? 1 : 0, at::kFloat);
}

// Takes the next layer's tensors out of the file.
RouterLayer take_layer(TensorFile& file, const Router& router) {
  // The length of the heads' side is under no key.
  std::map<std::optional<MethodTensor::Side>, int64_t> lengths;
  if (router.grid) lengths[MethodTensor::Side::kQueryBlocks] = kernels::query_blocks(router.grid->tokens());
  RouterLayer layer;
  for (const MethodTensor& tensor : router.scheme.tensors()) {
    const std::string name = stored_name(router.layers.size(), tensor.name);
    const auto entry = file.tensors.extract(name);
    if (!entry) throw InputError(fmt::format("it lacks {}", name));
    const at::Tensor value = entry.mapped().to(at::kFloat, /*non_blocking=*/false, /*copy=*/true);
    if (value.dim() != std::ssize(tensor.sides) + 1 || value.numel() == 0)
      throw InputError(name + " has the wrong shape");
    for (int64_t axis = 0; axis < value.dim(); ++axis) {
      const auto side = axis == 0 ? std::nullopt : std::optional(tensor.sides[axis - 1]);
      if (lengths.try_emplace(side, value.size(axis)).first->second == value.size(axis)) continue;
      throw InputError("its tensors' shapes disagree with each other or with its grid");
    }
    if (!value.isfinite().all().item<bool>()) throw InputError(fmt::format("{} is not finite", name));
    layer[tensor.name] = value;
  }
  return layer;
}

Router parse_router(TensorFile file, const RouterSettings& settings) {
  Router router{settings};
  if (router.scheme.tensors().empty()) {
    const std::string& text = file.metadata["layers"];
    int64_t layers = 0;
    std::from_chars(text.data(), text.data() + text.size(), layers);
    if (layers < 1 || layers > kMostLayers) throw InputError("it does not say how many layers it is for");
    router.layers.resize(layers);
  } else {
    do {
      router.layers.push_back(take_layer(file, router));
    } while (!file.tensors.empty());
  }
  if (!router.layer_sparsity.empty() && router.layer_sparsity.size() != router.layers.size()) {
    throw InputError("its layer_sparsity does not have one level for each layer");
  }
  return router;
}

}  // namespace

Router top_k_router(int64_t layers, int64_t heads, int64_t head_dim, const Grid& grid, double sparsity,
                    const Scheme& scheme) {
  Router router{{.sparsity = sparsity, .grid = grid, .scheme = scheme}};
  router.layers.resize(layers);
  for (RouterLayer& layer : router.layers) {
    for (const MethodTensor& tensor : scheme.tensors()) {
      layer[tensor.name] = untrained(tensor, heads, head_dim, kernels::query_blocks(grid.tokens()));
    }
  }
  return router;
}

NamedTensors router_tensors(const Router& router) {
  NamedTensors tensors;
  for (size_t layer = 0; layer < router.layers.size(); ++layer) {
    for (const auto& [name, tensor] : router.layers[layer]) tensors[stored_name(layer, name)] = tensor;
  }
  return tensors;
}

NamedTensors mixing_tensors(const Router& router) {
  NamedTensors tensors;
  for (size_t layer = 0; layer < router.layers.size(); ++layer) {
    for (const MethodTensor& tensor : router.scheme.tensors()) {
      if (!tensor.routes) tensors[stored_name(layer, tensor.name)] = router.layers[layer].at(tensor.name);
    }
  }
  return tensors;
}

Router with_tensors(Router router, const NamedTensors& tensors) {
  for (size_t layer = 0; layer < router.layers.size(); ++layer) {
    for (auto& [name, tensor] : router.layers[layer]) {
      if (const auto found = tensors.find(stored_name(layer, name)); found != tensors.end()) tensor = found->second;
    }
  }
  return router;
}

Router on_device(const Router& router, at::Device device) {
  NamedTensors tensors = router_tensors(router);
  for (auto& [name, tensor] : tensors) tensor = tensor.to(device);
  return with_tensors(router, tensors);
}

Router read_router(const fs::path& path) {
  TensorFile file = read_safetensors(path);
  const RouterSettings settings = parse_router_metadata(file.metadata, path);
  try {
    return parse_router(std::move(file), settings);
  } catch (const InputError& error) {
    throw InputError(fmt::format("cannot load the router {}: {}", path.string(), error.what()));
  }
}

void write_router(const fs::path& path, const Router& router) {
  TensorFile file{router_tensors(router), router_metadata(router)};
  if (file.tensors.empty()) file.metadata["layers"] = fmt::to_string(router.layers.size());
  write_safetensors(path, file);
}

void check_router_fits(const Router& router, const DitConfig& config) {
  if (std::ssize(router.layers) != config.layers) {
    throw InputError(fmt::format("the router has {} layers, but the model {}", router.layers.size(), config.layers));
  }
  for (const auto& [name, tensor] : router_tensors(router)) {
    if (tensor.dim() == 3 && (tensor.size(0) != config.heads || tensor.size(1) != config.head_dim())) {
      throw InputError(fmt::format("the router is for {} heads of {} channels, but the model has {} of {}",
                                   tensor.size(0), tensor.size(1), config.heads, config.head_dim()));
    }
  }
}

void write_sparse_settings(const fs::path& pipeline, const SparseSettings& settings, size_t part) {
  const Router& router = settings.router;
  const fs::path file = router_file_in(pipeline, part);
  create_folders(file.parent_path());
  write_router(file, router);
  write_file(file.parent_path() / "config.json",
             fmt::format(R"({{
  "format_version": {},
  "method": "{}",
  "sparsity": {},
  "quantization": "{}",
  "grid": {}
}}
)",
                         kSettingsVersion, router.scheme.method, router.sparsity,
                         kernels::quantization_name(settings.quantization),
                         router.grid ? '"' + format_grid(*router.grid) + '"' : "null"));
}

std::optional<SparseSettings> read_sparse_settings(const fs::path& pipeline, size_t part) {
  const fs::path file = router_file_in(pipeline, part);
  if (!fs::is_directory(file.parent_path())) return std::nullopt;
  const JsonFile config(file.parent_path() / "config.json");
  check_format_version(config.path(), config.get<int64_t>("format_version"), kSettingsVersion);
  const std::string place = config.path().string();

  SparseSettings settings{.router = read_router(file)};
  if (config.get<std::string>("method") != settings.router.scheme.method) {
    throw InputError(place + " names another method than its router was trained for");
  }
  const auto grid = config.find<std::string>("grid");
  if (config.get<double>("sparsity") != settings.router.sparsity ||
      (grid ? std::optional(parse_grid(*grid)) : std::nullopt) != settings.router.grid) {
    throw InputError(place + " names another sparsity or grid than its router was trained for");
  }
  try {
    settings.quantization = kernels::parse_quantization(config.get<std::string>("quantization"));
  } catch (const std::invalid_argument& error) {
    throw InputError(fmt::format("{}: {}", place, error.what()));
  }
  return settings;
}

}  // namespace sla2::model
