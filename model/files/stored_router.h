#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "model/spec/dit_config.h"
#include "model/spec/grid.h"
#include "model/spec/methods.h"

namespace sla2::model {

/// All of a router but its tensors.
struct RouterSettings {
  double sparsity = 0;
  /// The tokens that it was trained on. Recordings may have no grid.
  std::optional<Grid> grid;
  Scheme scheme;
  /// If it is not empty, `sparsity` is the budget that these were chosen under.
  std::vector<double> layer_sparsity;

  double sparsity_of(int64_t layer) const { return layer_sparsity.empty() ? sparsity : layer_sparsity.at(layer); }
};

using Metadata = std::map<std::string, std::string>;

/// As a router's file holds them.
Metadata router_metadata(const RouterSettings& settings);
/// Throws InputError if they are damaged or of a newer version. `file` names them in messages.
RouterSettings parse_router_metadata(const Metadata& metadata, const std::filesystem::path& file);

/// Throws InputError unless a router's file is whole, and for the model's layers, heads and head size.
void check_router_file(const std::filesystem::path& file, const DitConfig& config);

/// Where an exported model has a part's router and its settings.
std::filesystem::path router_file_in(const std::filesystem::path& pipeline, size_t part = 0);
/// That file, if the transformer that `source` names has one.
std::optional<std::filesystem::path> find_router(const std::string& source);

}  // namespace sla2::model
