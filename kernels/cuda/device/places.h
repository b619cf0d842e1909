#pragma once

#include "kernels/cuda/device/instructions.h"

// Where a thread is, and where its data is. Every offset into global memory is worked out in 64 bits.

namespace sla2::kernels::cuda {

/// The base of each kernel. `kResident` is how many thread blocks the registers of a multiprocessor must hold.
template <class Taken, int kWarpCount, int kShared = 0, int kResident = 1>
struct KernelOf {
  using Arguments = Taken;
  static constexpr int kWarps = kWarpCount;
  static constexpr int kThreads = kWarps * kLanes;
  static constexpr int kSharedBytes = kShared;
  static constexpr int kResidentBlocks = kResident;
};

inline constexpr int kStripsOfQueries = kQueryRows / kStripRows;
inline constexpr int kStripsOfKeys = kKeyRows / kStripRows;

SLA2_DEVICE int lane() { return thread_index() % kLanes; }
SLA2_DEVICE int warp() { return thread_index() / kLanes; }
SLA2_DEVICE int quad() { return lane() / 4; }
SLA2_DEVICE int place_in_quad() { return lane() % 4; }

/// The warp's number in the whole grid.
SLA2_DEVICE int warp_in_grid() { return block_index() * (thread_count() / kLanes) + warp(); }

/// How many lanes below this one have their bit set in `votes`.
SLA2_DEVICE int votes_before(Word votes) { return count_ones(votes & ((1U << static_cast<Word>(lane())) - 1)); }

/// Item `index` of an array whose items have `size` elements.
template <class T>
SLA2_DEVICE T* item(T* array, Index index, Index size) {
  return array + index * size;
}

/// Tokens from some token to the end of a head. `count` is zero or less if they start past the end.
template <class T>
struct Rows {
  T* first;
  Index stride;
  int count;

  SLA2_DEVICE T* operator[](int row) const { return first + row * stride; }
  SLA2_DEVICE Rows from_column(int column) const { return {first + column, stride, count}; }
};

/// A token of a head.
struct Place {
  int head;
  int token;

  SLA2_DEVICE Rows<const uint16_t> in(const Source& x, const Shape& shape) const {
    const int among_all = x.first_head + head;
    const Index offset = among_all / x.heads_per_sample * x.sample_stride +
                         among_all % x.heads_per_sample * x.head_stride + token * x.token_stride;
    return {x.data + offset, x.token_stride, shape.tokens - token};
  }

  /// In a contiguous [heads, tokens, dim].
  template <class T>
  SLA2_DEVICE Rows<T> in(T* x, const Shape& shape, int dim) const {
    return {item(x, Index{head} * shape.tokens + token, dim), dim, shape.tokens - token};
  }

  /// The start of this warp's strip, when the warps take one strip each from here on.
  SLA2_DEVICE Place strip(int number = warp()) const { return {head, token + number * kStripRows}; }
};

/// The start of block `index`, counted through all heads.
SLA2_DEVICE Place block_start(int index, int blocks, int size) { return {index / blocks, index % blocks * size}; }

struct List {
  const int32_t* entries;
  int count;

  SLA2_DEVICE int operator[](int i) const { return load_number(entries + i); }
};

SLA2_DEVICE List list_at(const Lists& lists, Index index) {
  return {item(lists.entries, index, lists.width), load_number(lists.counts + index)};
}

}  // namespace sla2::kernels::cuda
