#pragma once

#include "kernels/cuda/launch.h"

// What the ATen side of the fused norms asks of their kernels. Arrays are contiguous unless they come with strides.
// "Rows" are [samples, tokens, width], and "vectors" are [samples, width]. What is null is neither read nor written.

namespace sla2::kernels::cuda::norms {

/// A team of threads holds a row in its registers, and each member this many pairs of channels.
inline constexpr int kMemberPairs = 8;
inline constexpr int kLargestTeam = 320;
inline constexpr int kWidestRow = 2 * kMemberPairs * kLargestTeam;

/// To sum a gradient over tokens, a team takes a run of this many rows of one sample. It leaves its share in "partial
/// sums" of [samples, runs, width]. The other kernels' runs are of one row.
inline constexpr int kSummedRows = 16;

constexpr int summed_runs(int tokens) { return (tokens + kSummedRows - 1) / kSummedRows; }

struct RowShape {
  int samples;
  int tokens;
  int pairs;  ///< half the width
  int team;   ///< its threads: whole warps, which are a thread block, or a power of two that divides one warp
  Element element;
  float eps;
};

/// sum = x + gate * branch, and normed = weight * layer_norm(sum) + bias.
struct AddNormArguments {
  RowShape shape;
  const float* x;
  const uint16_t* branch;
  const float *gate, *weight, *bias;  ///< vectors
  float* sum;
  uint16_t* normed;
  float* moments;  ///< [samples, tokens, 2]: the mean and the inverse deviation; null if `normed` is
};

struct AddNormBackwardArguments {
  RowShape shape;
  const float* d_sum;
  const uint16_t* d_normed;
  const float *sum, *moments, *weight;  ///< needed with `d_normed`
  const float* gate;
  const uint16_t* branch;  ///< needed for `d_gate`
  float* d_x;
  uint16_t* d_branch;
  float *d_gate, *d_weight, *d_bias;  ///< partial sums
};

/// weight * rms_norm(x), in which each head's pairs of channels are then multiplied by `turns` as complex numbers.
struct HeadNormInputs {
  RowShape shape;
  const uint16_t* x;
  const float* weight;  ///< [width]
  const float* turns;   ///< [tokens, head_pairs, 2]
  Index head_pairs;
};

struct HeadNormArguments {
  HeadNormInputs inputs;
  uint16_t* out;
};

struct HeadNormBackwardArguments {
  HeadNormInputs inputs;
  const uint16_t* d_out;  ///< [samples, heads, tokens, 2 * head_pairs], with even strides and adjacent channels
  Index sample_stride, head_stride, token_stride;
  uint16_t* d_x;
  float* d_weight;  ///< partial sums
};

enum class Number { kFloat32, kBFloat16, kFloat16 };

/// A row's largest magnitude becomes this code.
inline constexpr float kLargestCode = 127;
/// It counts as at least this, so that its inverse is finite.
inline constexpr float kLeastMagnitude = 1e-30F;

/// Rounds each row to signed bytes. On a GPU, a warp takes a row, and `width` is a multiple of 4.
struct RoundRowsArguments {
  Index rows, width;
  Number number;
  const void* x;
  int8_t* codes;
  float* scales;  ///< [rows]
};

/// out = sums * row_scales * column_scales + bias, rounded after each operation. On a GPU, a warp takes a row, and
/// `width` is even.
struct ScaleSumsArguments {
  Index rows, width;
  Number number;
  const int32_t* sums;
  const float *row_scales, *column_scales, *bias;
  void* out;
};

inline constexpr int kRowsOfBlock = 8;

/// The arrays are indexed by whether the kernel gives partial sums.
struct NormKernels {
  Kernel<AddNormArguments> add_norm;
  std::array<Kernel<AddNormBackwardArguments>, 2> add_norm_backward;
  Kernel<HeadNormArguments> head_norm;
  std::array<Kernel<HeadNormBackwardArguments>, 2> head_norm_backward;
  Kernel<RoundRowsArguments> round_rows;
  Kernel<ScaleSumsArguments> scale_sums;
};

/// In libsla2_cuda.so.
const NormKernels& gpu_kernels();

}  // namespace sla2::kernels::cuda::norms
