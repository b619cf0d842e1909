#include "job/plan/twin_levels.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <set>

#include "base/error.h"
#include "job/clips/input_files.h"
#include "job/plan/stage_table.h"
#include "job/spec/job_model.h"
#include "job/spec/shape.h"
#include "model/files/weight_index.h"

namespace sla2 {
namespace {

/// None if they cannot be told, as of a damaged recording, which the task itself refuses.
std::set<model::Grid> recorded_grids(const std::string& folder) {
  std::set<model::Grid> grids;
  try {
    for (const std::filesystem::path& path : find_recordings(folder)) {
      const model::IndexedFile file = model::index_safetensors(path);
      const auto keys = file.tensors.find("blocks.0.k");
      if (keys == file.tensors.end() || keys->second.shape.size() != 3 || keys->second.shape[1] < 1) return {};
      const auto grid = file.metadata.find("grid");
      grids.insert(grid != file.metadata.end() ? model::parse_grid(grid->second)
                                               : model::Grid{1, 1, keys->second.shape[1]});
    }
  } catch (const InputError&) {
    return {};
  }
  return grids;
}

std::set<model::Grid> grids_of(const v1::Job& job) {
  if (job.calibrate().has_recordings()) return recorded_grids(job.calibrate().recordings());
  std::set<model::Grid> grids;
  for (const Shape& shape : shapes_of(job.data())) grids.insert(shape.grid(model_spec(job).latents));
  return grids;
}

std::vector<std::string> own_twins(const v1::Job& job) {
  if (!calibrates(job) || job.calibrate().has_from() || job.calibrate().sparsity_size() < 2) return {};
  const std::set<model::Grid> grids = grids_of(job);
  if (grids.empty()) return {};
  // Each method has blocks of its own, but in all of them the work follows the number that is kept.
  constexpr int64_t kLayersInACycle = 3;
  const model::Scheme scheme = scheme_of(job);
  std::map<std::vector<double>, std::vector<double>> by_work;
  for (const double level : job.calibrate().sparsity()) {
    std::vector<double> work;
    for (const model::Grid& grid : grids) {
      for (int64_t layer = 0; layer < kLayersInACycle; ++layer) {
        work.push_back(model::head_flops(scheme, grid, /*dim=*/1, layer, level));
      }
    }
    by_work[work].push_back(level);
  }
  std::vector<std::string> warnings;
  for (const auto& [work, levels] : by_work) {
    if (levels.size() < 2) continue;
    warnings.push_back(fmt::format(
        "calibrate.sparsity: {} keep the same number of blocks of {} tokens, so their tasks do the same; keep one",
        fmt::join(levels, ", "), std::ranges::max(grids, {}, &model::Grid::tokens).tokens()));
  }
  return warnings;
}

}  // namespace

std::vector<std::string> twin_levels(const v1::Job& job) {
  const std::vector<std::string> own = own_twins(job);
  std::vector<std::string> warnings = own;
  for (const v1::Job& variant : job.variants()) {
    for (const std::string& line : own_twins(variant)) {
      if (std::ranges::count(own, line) == 0) warnings.push_back("variants." + variant.name() + "." + line);
    }
  }
  return warnings;
}

}  // namespace sla2
