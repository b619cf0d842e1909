#pragma once

#include "kernels/cpu/steps.h"

// The instructions of Intel's matrix units. Each of the eight registers holds 16 rows of 16 words. They are written as
// assembly, since GCC's intrinsics do not tell it that they read and write memory.

namespace sla2::kernels::cpu {
namespace {

constexpr Index kMatrixSide = 16;

/// What ldtilecfg reads.
struct alignas(64) MatrixShapes {
  uint8_t palette = 1;
  uint8_t first_row = 0;
  uint8_t reserved[14] = {};
  uint16_t row_bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
  uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
};

#ifndef SLA2_EMULATED

inline void shape_matrices(const MatrixShapes& shapes) { asm volatile("ldtilecfg %0" : : "m"(shapes)); }
inline void release_matrices() { asm volatile("tilerelease"); }

template <int kTo>
void zero_matrix() {
  asm volatile("tilezero %%tmm%c0" : : "i"(kTo));
}

template <int kTo>
void load_matrix(const void* from, Index row_bytes) {
  asm volatile("tileloadd (%0,%1,1), %%tmm%c2" : : "r"(from), "r"(row_bytes), "i"(kTo) : "memory");
}

template <int kFrom>
void store_matrix(void* to, Index row_bytes) {
  asm volatile("tilestored %%tmm%c2, (%0,%1,1)" : : "r"(to), "r"(row_bytes), "i"(kFrom) : "memory");
}

/// Both factors are signed.
template <int kSum, int kLeft, int kRight>
void add_byte_matrix_product() {
  asm volatile("tdpbssd %%tmm%c2, %%tmm%c1, %%tmm%c0" : : "i"(kSum), "i"(kLeft), "i"(kRight));
}

template <int kSum, int kLeft, int kRight>
void add_bfloat16_matrix_product() {
  asm volatile("tdpbf16ps %%tmm%c2, %%tmm%c1, %%tmm%c0" : : "i"(kSum), "i"(kLeft), "i"(kRight));
}

#endif

}  // namespace
}  // namespace sla2::kernels::cpu
