#include "worker/engine/calibration/allocation.h"

#include <cmath>
#include <stdexcept>

namespace sla2::calibration {

// A knapsack. A layer's error need not fall evenly with its blocks, so a greedy choice could miss.
std::vector<size_t> allocate_levels(const std::vector<v1::CalibrationReport>& levels, int64_t kept_blocks) {
  const int layers = levels.at(0).layers_size();
  const int64_t budget = layers * kept_blocks;
  // For each number of blocks: the least error of the layers so far, and each layer's level on the way to it.
  std::vector<double> least(budget + 1, 0);
  std::vector<std::vector<size_t>> taken(layers, std::vector<size_t>(budget + 1));
  for (int layer = 0; layer < layers; ++layer) {
    std::vector<double> next(budget + 1, HUGE_VAL);
    for (size_t level = 0; level < levels.size(); ++level) {
      const int64_t cost = levels[level].kept_blocks();
      for (int64_t blocks = cost; blocks <= budget; ++blocks) {
        const double error = least[blocks - cost] + levels[level].layers().at(layer).error_after();
        if (error >= next[blocks]) continue;
        next[blocks] = error;
        taken[layer][blocks] = level;
      }
    }
    least = std::move(next);
  }
  if (!std::isfinite(least.back())) throw std::invalid_argument("no calibrated level is within the budget");

  std::vector<size_t> chosen(layers);
  int64_t blocks = budget;
  for (int layer = layers - 1; layer >= 0; --layer) {
    chosen[layer] = taken[layer][blocks];
    blocks -= levels[chosen[layer]].kept_blocks();
  }
  return chosen;
}

}  // namespace sla2::calibration
