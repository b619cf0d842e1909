#pragma once

#include "kernels/cuda/device/tile.h"

// Matrices of floats in shared memory, as factors of products in TF32. In these products, words t and t + 4 of a step
// stand for the terms 2 t and 2 t + 1 of its eight, as they do in a word of 16-bit numbers.

namespace sla2::kernels::cuda {

/// Each row has its groups of 8 floats in an order of its own. Four rows in turn cover all banks, and so do the four
/// even rows of eight, and the four odd ones.
template <int kRows, int kDim>
struct FloatTile {
  static constexpr int kBytes = 4 * kRows * kDim;

  Shared start;

  /// The rows from a multiple of 8 on.
  SLA2_DEVICE FloatTile from_row(int row) const { return {start + 4 * kDim * row}; }

  /// Column 8 group + column of a row below 8.
  SLA2_DEVICE Shared at(int row, int group, int column) const {
    const int order = exclusive_or(row % 4, row / 4);
    return start + 4 * (row * kDim + 8 * (group / 4 * 4 + exclusive_or(group % 4, order)) + column);
  }

  /// Writes value(cell) to the first 16 rows.
  template <class Value>
  SLA2_DEVICE void store(Value value) const {
    for_pairs<kDim>([&](Cell first, Cell second) {
      store_shared_pair(from_row(8 * first.half()).at(quad(), first.fragment, 2 * place_in_quad()),
                        {value(first), value(second)});
    });
  }

  /// The lane's part of a right factor that is a group's 8 columns of the first 8 rows.
  SLA2_DEVICE Pair as_right_factor(int group) const {
    return {load_shared(at(2 * place_in_quad(), group, quad())),
            load_shared(at(2 * place_in_quad() + 1, group, quad()))};
  }
};

SLA2_DEVICE FragmentB to_bits(Pair x) { return {to_bits(x[0]), to_bits(x[1])}; }

}  // namespace sla2::kernels::cuda
