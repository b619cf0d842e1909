#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace sla2::kernels {

/// Tokens in a block of queries and in a block of keys. The last block of a sequence may be shorter.
inline constexpr int64_t kQueryBlock = 128;
inline constexpr int64_t kKeyBlock = 64;

constexpr int64_t query_blocks(int64_t tokens) { return (tokens + kQueryBlock - 1) / kQueryBlock; }
constexpr int64_t key_blocks(int64_t tokens) { return (tokens + kKeyBlock - 1) / kKeyBlock; }

/// Sparsity counts in whole hundredths of a percent, so that its binary rounding cannot change how much is kept.
inline constexpr int64_t kBasisPoints = 10'000;
inline int64_t kept_basis_points(double sparsity) { return kBasisPoints - std::llrint(sparsity * kBasisPoints); }

/// How many of `blocks` key blocks each query block keeps: the share 1 - sparsity, rounded down, and at least one.
inline int64_t kept_blocks(int64_t blocks, double sparsity) {
  return std::max<int64_t>(1, blocks * kept_basis_points(sparsity) / kBasisPoints);
}

}  // namespace sla2::kernels
