#pragma once

#include <type_traits>

#include "kernels/cpu/simd/vector.h"

// What a matrix product reads, and the two plain ways to keep its result.

namespace sla2::kernels::cpu {
namespace {

/// A matrix in memory, to be multiplied.
template <class T, Index kRowStride, Index kColumnStride>
struct Operand {
  const T* at(Index row, Index column) const { return first + row * kRowStride + column * kColumnStride; }
  Operand from(Index row, Index column) const { return {at(row, column)}; }

  const T* first;
};

/// `Matrix` is any type that has kRowStride and gives its elements by row and column.
template <class Matrix>
auto operand(const Matrix& matrix) {
  return Operand<std::remove_cvref_t<decltype(matrix(0, 0))>, Matrix::kRowStride, 1>{&matrix(0, 0)};
}

/// Only a left operand may be transposed, and not on the matrix units.
template <class Matrix>
auto transposed(const Matrix& matrix) {
  return Operand<std::remove_cvref_t<decltype(matrix(0, 0))>, 1, Matrix::kRowStride>{&matrix(0, 0)};
}

/// The matrix units write to such a result themselves.
template <class Matrix, bool kAddsToIt>
struct Result {
  static constexpr bool kAdds = kAddsToIt;
  static constexpr Index kRowBytes = Matrix::kRowStride * sizeof(float);

  void operator()(Index row, Index column, Floats x) const {
    if constexpr (kAdds) x += load(&matrix(row, column));
    store(&matrix(row, column), x);
  }

  Matrix& matrix;
};

template <class Matrix>
Result<Matrix, false> store_in(Matrix& matrix) {
  return {matrix};
}

template <class Matrix>
Result<Matrix, true> add_to(Matrix& matrix) {
  return {matrix};
}

}  // namespace
}  // namespace sla2::kernels::cpu
