#pragma once

#include "kernels/cpu/simd/row.h"
#include "kernels/cpu/simd/tile.h"

// Memory that the next piece of work will need. A product brings it into the second-level cache a little at a time,
// calling advance<kSteps>() kSteps times, so that the wait for it is hidden behind arithmetic.

namespace sla2::kernels::cpu {
namespace {

template <Index kBytes>
struct Ahead {
  template <Index kSteps>
  [[gnu::always_inline]] void advance() {
    constexpr Index kStep = kBytes / kSteps;
    SLA2_UNROLL
    for (Index offset = 0; offset < kStep; offset += kCacheLine) prefetch(next + offset);
    next += kStep;
  }

  const char* next;
};

/// `object`, or one of its kParts equal parts.
template <Index kParts = 1, class T>
Ahead<sizeof(T) / kParts> ahead(const T& object, Index part = 0) {
  return {reinterpret_cast<const char*>(&object) + part * (sizeof(T) / kParts)};
}

/// A block of kRows tokens in one of the caller's arrays. Past the last block, it is the last kRows tokens.
template <Index kRows, Index kDim>
class TokensAhead {
 public:
  TokensAhead(const Source& source, Index block, Index tokens) {
    const Index size = size_of(source.element);
    const bool whole = tokens >= kRows;
    first_ = static_cast<const char*>(source.data) +
             (whole ? smaller(block * kRows, tokens - kRows) : 0) * source.stride * size;
    stride_ = whole ? source.stride * size : 0;
    row_mask_ = kDim * size - 1;
  }

  template <Index kSteps>
  [[gnu::always_inline]] void advance() {
    constexpr size_t kStep = kRows * kWidest / kSteps;
    SLA2_UNROLL
    for (size_t offset = 0; offset < kStep; offset += kCacheLine) {
      prefetch(first_ + (done_ + offset) / kWidest * stride_ + ((done_ + offset) & row_mask_));
    }
    done_ += kStep;
  }

 private:
  static constexpr size_t kWidest = kDim * sizeof(float);

  const char* first_;
  size_t stride_;
  size_t row_mask_;
  size_t done_ = 0;  ///< in bytes, were the rows float32 and adjacent
};

template <Index kDim>
TokensAhead<kKeyBlock, kDim> keys_ahead(const Source& source, Index block, Index tokens) {
  return {source, block, tokens};
}

template <Index kDim>
TokensAhead<kQueryBlock, kDim> queries_ahead(const Source& source, Index block, Index tokens) {
  return {source, block, tokens};
}

}  // namespace
}  // namespace sla2::kernels::cpu
