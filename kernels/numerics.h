#pragma once

// The constants that fix the operator's rounding. Every back end uses these, so that all compute the same thing.

namespace sla2::kernels {

/// The largest 8-bit code of Q, K and V, and the largest 7-bit code of P.
inline constexpr float kInt8Range = 127.0F;

/// The ranges of P and V in E4M3. A key block's 64 products then sum to at most 64,512, which float16 holds.
inline constexpr float kFp8WeightRange = 448.0F;
inline constexpr float kFp8ValueRange = 2.25F;

/// Keys that one FP8 tensor-core instruction sums before it rounds to float16.
inline constexpr int kFp8KeysPerSum = 32;

/// The least magnitude that a scale is taken from, so that zeros quantize to zeros.
inline constexpr float kLeastMagnitude = 1e-30F;

/// A query whose linear weights sum to no more than this has no linear branch: its output is the sparse one.
inline constexpr float kLeastLinearWeight = 1e-30F;

/// The bias of a centroid that has no weight. It is finite, so that a query with no other still has a softmax.
inline constexpr float kLeftOutBias = -1e30F;

}  // namespace sla2::kernels
