#pragma once

#include <bit>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "kernels/cpu/simd/amx.h"

// A plain model of the instructions of amx.h. It stops the program where a processor would fault.

namespace sla2::kernels::cpu {
namespace {

struct MatrixUnit {
  bool is_shaped;
  uint32_t registers[8][kMatrixSide][kMatrixSide];
};

inline thread_local MatrixUnit matrix_unit;

inline void demand(bool holds, const char* otherwise) {
  if (holds) return;
  std::fprintf(stderr, "the model of the matrix units: %s\n", otherwise);
  std::abort();
}

template <int kIndex>
auto& matrix_register() {
  demand(matrix_unit.is_shaped, "this thread has not shaped the registers");
  return matrix_unit.registers[kIndex];
}

inline void shape_matrices(const MatrixShapes& shapes) {
  demand(shapes.palette == 1 && shapes.first_row == 0, "another palette or first row");
  for (int i = 0; i < 16; ++i) {
    demand(shapes.rows[i] == (i < 8 ? 16 : 0) && shapes.row_bytes[i] == (i < 8 ? 64 : 0),
           "a register of another shape");
  }
  matrix_unit = {.is_shaped = true};
}

inline void release_matrices() { matrix_unit.is_shaped = false; }

template <int kTo>
void zero_matrix() {
  std::memset(matrix_register<kTo>(), 0, sizeof matrix_register<kTo>());
}

template <int kTo>
void load_matrix(const void* from, Index row_bytes) {
  for (Index row = 0; row < kMatrixSide; ++row) {
    std::memcpy(matrix_register<kTo>()[row], static_cast<const char*>(from) + row * row_bytes, 64);
  }
}

template <int kFrom>
void store_matrix(void* to, Index row_bytes) {
  for (Index row = 0; row < kMatrixSide; ++row) {
    std::memcpy(static_cast<char*>(to) + row * row_bytes, matrix_register<kFrom>()[row], 64);
  }
}

/// add(sum, a, b) gives a word of the result after the products of two words.
template <int kSum, int kLeft, int kRight, class Add>
[[gnu::noinline]] void add_matrix_product(const Add& add) {
  static_assert(kSum != kLeft && kSum != kRight && kLeft != kRight);
  auto& sums = matrix_register<kSum>();
  const auto& left = matrix_register<kLeft>();
  const auto& right = matrix_register<kRight>();
  for (Index row = 0; row < kMatrixSide; ++row) {
    for (Index word = 0; word < kMatrixSide; ++word) {
      for (Index column = 0; column < kMatrixSide; ++column) {
        sums[row][column] = add(sums[row][column], left[row][word], right[word][column]);
      }
    }
  }
}

template <int kSum, int kLeft, int kRight>
void add_byte_matrix_product() {
  add_matrix_product<kSum, kLeft, kRight>([](uint32_t sum, uint32_t a, uint32_t b) {
    const auto product = [&](unsigned shift) { return int8_t(a >> shift) * int8_t(b >> shift); };
    return sum + product(0) + product(8) + product(16) + product(24);
  });
}

template <int kSum, int kLeft, int kRight>
void add_bfloat16_matrix_product() {
  add_matrix_product<kSum, kLeft, kRight>([](uint32_t sum, uint32_t a, uint32_t b) {
    const auto low = [](uint32_t word) { return std::bit_cast<float>(word << 16U); };
    const auto high = [](uint32_t word) { return std::bit_cast<float>(word & 0xFFFF0000U); };
    return std::bit_cast<uint32_t>(std::bit_cast<float>(sum) + low(a) * low(b) + high(a) * high(b));
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
