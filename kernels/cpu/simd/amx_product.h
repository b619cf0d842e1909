#pragma once

#include "kernels/cpu/simd/ahead.h"
#include "kernels/cpu/simd/amx.h"
#include "kernels/cpu/simd/operands.h"

// The product of product.h on the matrix units. Registers 0 to 3 hold a square of the result, 4 and 5 its rows of the
// left operand, and 6 and 7 its columns of the right one.

namespace sla2::kernels::cpu {
namespace {

constexpr Index kSquare = 2 * kMatrixSide;

template <class Arithmetic>
concept MatrixArithmetic = requires { Arithmetic::template add<0, 4, 6>(); };

struct ByteArithmetic {
  using Sum = Ints;
  static constexpr bool kRightIsUnsigned = false;

  template <int kSum, int kLeft, int kRight>
  static void add() {
    add_byte_matrix_product<kSum, kLeft, kRight>();
  }
};

struct BFloat16Arithmetic {
  using Sum = Floats;

  template <int kSum, int kLeft, int kRight>
  static void add() {
    add_bfloat16_matrix_product<kSum, kLeft, kRight>();
  }
};

// Other libraries give the registers other shapes, and the system saves 8 KB less of a thread that has released them.
constexpr ThreadSetup kThreadSetup = {[] { shape_matrices({}); }, release_matrices};

/// Calls visit<register>(row, column) for the quarters of a square.
template <class Visit>
[[gnu::always_inline]] inline void for_each_quarter(const Visit& visit) {
  visit.template operator()<0>(0, 0);
  visit.template operator()<1>(0, kMatrixSide);
  visit.template operator()<2>(kMatrixSide, 0);
  visit.template operator()<3>(kMatrixSide, kMatrixSide);
}

/// Adds 16 words of the depth to the square.
template <class Arithmetic, Index kLeftStride, Index kRightStride>
[[gnu::always_inline]] inline void add_to_square(Operand<uint32_t, kLeftStride, 1> left,
                                                 Operand<uint32_t, kRightStride, 1> right) {
  load_matrix<4>(left.at(0, 0), kLeftStride * sizeof(uint32_t));
  load_matrix<6>(right.at(0, 0), kRightStride * sizeof(uint32_t));
  Arithmetic::template add<0, 4, 6>();
  load_matrix<7>(right.at(0, kMatrixSide), kRightStride * sizeof(uint32_t));
  Arithmetic::template add<1, 4, 7>();
  load_matrix<5>(left.at(kMatrixSide, 0), kLeftStride * sizeof(uint32_t));
  Arithmetic::template add<2, 5, 6>();
  Arithmetic::template add<3, 5, 7>();
}

template <Index kRows, Index kDepth, Index kColumns, MatrixArithmetic Arithmetic, class Left, class Right, class Matrix,
          bool kAdds, class... Fetch>
[[gnu::always_inline]] inline void multiply(Left left, Right right, const Result<Matrix, kAdds>& result,
                                            Fetch... fetches) {
  static_assert(kRows % kSquare == 0 && kColumns % kSquare == 0 && kDepth % kMatrixSide == 0);
  constexpr Index kRowBytes = Result<Matrix, kAdds>::kRowBytes;
  constexpr Index kSteps = kRows / kSquare * (kColumns / kSquare) * (kDepth / kMatrixSide);
#pragma GCC unroll 1
  for (Index top = 0; top < kRows; top += kSquare) {
#pragma GCC unroll 1
    for (Index first = 0; first < kColumns; first += kSquare) {
      for_each_quarter([&]<int kSum>(Index row, Index column) {
        kAdds ? load_matrix<kSum>(&result.matrix(top + row, first + column), kRowBytes) : zero_matrix<kSum>();
      });
      SLA2_UNROLL
      for (Index done = 0; done < kDepth; done += kMatrixSide) {
        add_to_square<Arithmetic>(left.from(top, done), right.from(done, first));
        (fetches.template advance<kSteps>(), ...);
      }
      for_each_quarter([&]<int kSum>(Index row, Index column) {
        store_matrix<kSum>(&result.matrix(top + row, first + column), kRowBytes);
      });
    }
  }
}

/// The vector units finish each square while the matrix units work on the next.
template <Index kRows, Index kDepth, Index kColumns, MatrixArithmetic Arithmetic, class Left, class Right, class Finish,
          class... Fetch>
[[gnu::always_inline]] inline void multiply(Left left, Right right, const Finish& finish, Fetch... fetches) {
  static_assert(kRows % kSquare == 0 && kColumns % kSquare == 0 && kSquare * kMatrixSide % kDepth == 0);
  constexpr Index kAcross = kColumns / kSquare;
  constexpr Index kSquares = kRows / kSquare * kAcross;
  constexpr Index kSteps = kDepth / kMatrixSide;
  Grid<uint32_t, kSquare, kSquare> sums[2];
  const auto finish_rows = [&](Index square, Index first, Index count) __attribute__((always_inline)) {
#pragma GCC unroll 8
    for (Index row = first; row < first + count; ++row) {
      SLA2_UNROLL
      for (Index column = 0; column < kSquare; column += kLanes) {
        finish(square / kAcross * kSquare + row, square % kAcross * kSquare + column,
               load_as<typename Arithmetic::Sum>(&sums[square % 2](row, column)));
      }
    }
  };
#pragma GCC unroll 1
  for (Index square = 0; square < kSquares; ++square) {
    for_each_quarter([]<int kSum>(Index /*row*/, Index /*column*/) { zero_matrix<kSum>(); });
    SLA2_UNROLL
    for (Index step = 0; step < kSteps; ++step) {
      add_to_square<Arithmetic>(left.from(square / kAcross * kSquare, step * kMatrixSide),
                                right.from(step * kMatrixSide, square % kAcross * kSquare));
      (fetches.template advance<kSquares * kSteps>(), ...);
      if (square > 0) finish_rows(square - 1, step * (kSquare / kSteps), kSquare / kSteps);
    }
    for_each_quarter([&]<int kSum>(Index row, Index column) {
      store_matrix<kSum>(&sums[square % 2](row, column), kSquare * sizeof(uint32_t));
    });
  }
  finish_rows(kSquares - 1, 0, kSquare);
}

}  // namespace
}  // namespace sla2::kernels::cpu
