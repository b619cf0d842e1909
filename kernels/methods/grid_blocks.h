#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

// How the baselines cut a grid of tokens into blocks. Their costs are counted from this, without LibTorch.
namespace sla2::kernels {

/// Frames, rows and columns of tokens.
using Sides = std::array<int64_t, 3>;

inline constexpr int64_t kCubeSide = 4;

constexpr int64_t cubes_along(int64_t side) { return (side + kCubeSide - 1) / kCubeSide; }
constexpr int64_t vsa_cubes(const Sides& grid) {
  return cubes_along(grid[0]) * cubes_along(grid[1]) * cubes_along(grid[2]);
}

/// Each token's key block. Each side is cut into runs of nearly one length.
inline std::vector<int64_t> vmoba_blocks(const Sides& grid, int64_t layer) {
  const auto [frames, rows, columns] = grid;
  // Cut by time, a picture would be one block.
  const std::array<Sides, 3> cuts = {frames > 1 ? Sides{frames, 1, 1} : Sides{1, 8, 8}, Sides{1, 8, 8}, Sides{4, 4, 4}};
  std::vector<int64_t> blocks(frames * rows * columns);
  for (int64_t token = 0; token < std::ssize(blocks); ++token) {
    const Sides place = {token / (rows * columns), token / columns % rows, token % columns};
    for (size_t axis = 0; axis < place.size(); ++axis) {
      const int64_t runs = std::min(cuts[layer % 3][axis], grid[axis]);
      blocks[token] = blocks[token] * runs + place[axis] * runs / grid[axis];
    }
  }
  return blocks;
}

/// The tokens of each of a layer's key blocks.
inline std::vector<int64_t> vmoba_block_sizes(const Sides& grid, int64_t layer) {
  const std::vector<int64_t> blocks = vmoba_blocks(grid, layer);
  std::vector<int64_t> sizes(blocks.back() + 1);
  for (const int64_t block : blocks) ++sizes[block];
  return sizes;
}

}  // namespace sla2::kernels
