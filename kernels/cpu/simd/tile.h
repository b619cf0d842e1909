#pragma once

#include "kernels/blocks.h"
#include "kernels/cpu/simd/row.h"

// Blocks of tokens as float32 tiles, and the way between them and the caller's arrays.

namespace sla2::kernels::cpu {
namespace {

template <class T, Index kRows, Index kStride>
struct alignas(64) Grid {
  static constexpr Index kRowStride = kStride;

  T& operator()(Index row, Index column) { return cells[row][column]; }
  const T& operator()(Index row, Index column) const { return cells[row][column]; }

  T cells[kRows][kStride];
};

/// Rows are a cache line longer than they need be. At a power of two, a column would fall in a few sets of the cache.
template <Index kRows, Index kColumns, class T = float>
using Tile = Grid<T, kRows, kColumns + 16>;

/// The tokens of a block. Only the last block has fewer than its size.
struct Span {
  Index first;
  Index count;
};

inline Span span_of(Index block, Index size, Index tokens) {
  return {block * size, smaller(size, tokens - block * size)};
}

inline Source source_of(const Destination& x) { return {x.data, x.element, x.stride}; }

/// One token's channels, in registers.
template <Index kDim>
struct Channels {
  static constexpr Index kVectors = kDim / kLanes;

  /// Vector i is make(i * kLanes), the argument being its first channel.
  template <class Make>
  [[gnu::always_inline]] static Channels of(const Make& make) {
    Channels result;
    SLA2_UNROLL
    for (Index i = 0; i < kVectors; ++i) result.vectors[i] = make(i * kLanes);
    return result;
  }

  /// GCC would clear `Channels{}` in memory, with an instruction that is slow to start.
  [[gnu::always_inline]] static Channels zeros() {
    return of([](Index /*channel*/) { return Floats{}; });
  }

  [[gnu::always_inline]] static Channels at(const float* row) {
    return of([&](Index channel) { return load(row + channel); });
  }

  /// The vector that starts at `channel`.
  Floats operator[](Index channel) const { return vectors[channel / kLanes]; }

  [[gnu::always_inline]] void store_at(float* row) const {
    SLA2_UNROLL
    for (Index i = 0; i < kVectors; ++i) store(row + i * kLanes, vectors[i]);
  }

  /// Combines the vectors into one, lane by lane.
  template <Index kCount = kVectors, Index kFirst = 0, class Combine>
  [[gnu::always_inline]] Floats fold(const Combine& combine) const {
    if constexpr (kCount == 1) {
      return vectors[kFirst];
    } else {
      return combine(fold<kCount / 2, kFirst>(combine), fold<kCount / 2, kFirst + kCount / 2>(combine));
    }
  }

  [[gnu::always_inline]] Floats sum_by_lane() const {
    return fold([](Floats a, Floats b) { return a + b; });
  }

  /// The sum of all channels, in every lane.
  [[gnu::always_inline]] Floats sum() const { return sum_of_lanes(sum_by_lane()); }

  [[gnu::always_inline]] Channels operator+(const Channels& x) const {
    return of([&](Index c) { return (*this)[c] + x[c]; });
  }
  [[gnu::always_inline]] Channels operator-(const Channels& x) const {
    return of([&](Index c) { return (*this)[c] - x[c]; });
  }
  [[gnu::always_inline]] Channels operator*(const Channels& x) const {
    return of([&](Index c) { return (*this)[c] * x[c]; });
  }
  [[gnu::always_inline]] Channels operator*(Floats x) const {
    return of([&](Index c) { return (*this)[c] * x; });
  }

  Floats vectors[kVectors];
};

template <int kDegree, Index kDim>
[[gnu::always_inline]] inline Channels<kDim> exp2(Channels<kDim> x) {
  constexpr Index kChains = smaller(kExpChains, Channels<kDim>::kVectors);
  SLA2_UNROLL
  for (Index i = 0; i < Channels<kDim>::kVectors; i += kChains) exponentiate<kDegree, kChains>(x.vectors + i);
  return x;
}

template <Index kDim>
[[gnu::always_inline]] inline Channels<kDim> read_token(const Source& source, Index token) {
  if (source.element == Element::kFloat32) {
    return Channels<kDim>::at(static_cast<const float*>(source.data) + token * source.stride);
  }
  const uint16_t* row = static_cast<const uint16_t*>(source.data) + token * source.stride;
  if (source.element == Element::kBFloat16) {
    return Channels<kDim>::of([&](Index c) { return from_bfloat16(load_as<Halves>(row + c)); });
  }
  return Channels<kDim>::of([&](Index c) { return from_float16(load_as<Halves>(row + c)); });
}

template <Index kDim>
[[gnu::always_inline]] inline void write_token(const Destination& destination, Index token, const Channels<kDim>& x) {
  if (destination.element == Element::kFloat32) {
    x.store_at(static_cast<float*>(destination.data) + token * destination.stride);
    return;
  }
  uint16_t* row = static_cast<uint16_t*>(destination.data) + token * destination.stride;
  SLA2_UNROLL
  for (Index c = 0; c < kDim; c += kLanes) {
    store(row + c, destination.element == Element::kBFloat16 ? to_bfloat16(x[c]) : to_float16(x[c]));
  }
}

/// A row of `span`, or zeros past its end. A processor does not see the tokens of one head among many as a stream, so
/// this fetches a later one.
template <Index kDim>
[[gnu::always_inline]] inline Channels<kDim> read_in_span(const Source& source, Span span, Index row) {
  constexpr Index kTokensAhead = 32;
  if (row >= span.count) return Channels<kDim>::zeros();
  const Index size = size_of(source.element);
  const char* later = static_cast<const char*>(source.data) + (span.first + row + kTokensAhead) * source.stride * size;
  for (Index offset = 0; offset < kDim * size; offset += kCacheLine) prefetch(later + offset);
  return read_token<kDim>(source, span.first + row);
}

/// Calls visit(row, channels) for each token of `span`, with rows counted from the span's start.
template <Index kDim, class Visit>
[[gnu::always_inline]] inline void for_each_token(Source source, Span span, const Visit& visit) {
  for (Index row = 0; row < span.count; ++row) visit(row, read_in_span<kDim>(source, span, row));
}

/// Fills `tile` with the tokens of `span`, and with zeros below those.
template <Index kDim, Index kRows, Index kStride>
void read_tile(const Source& source, Span span, Grid<float, kRows, kStride>& tile) {
  for (Index row = 0; row < kRows; ++row) read_in_span<kDim>(source, span, row).store_at(&tile(row, 0));
}

/// The softmax of each of kLanes tokens. So few stay in the first-level cache until they are used.
template <Index kDim, int kExpDegree>
class Softmaxes {
 public:
  /// Of the rows of `span` from `first` on, less `mean` if there is one. Those past its end are zeros.
  Softmaxes(const Source& source, Span span, Index first, const float* mean) {
    Floats by_lane[kLanes];
    for (Index i = 0; i < kLanes; ++i) {
      Token x = read_in_span<kDim>(source, span, first + i);
      if (mean != nullptr) x = x - Token::at(mean);
      x.store_at(&weights_(i, 0));
      by_lane[i] = x.fold([](Floats a, Floats b) { return max(a, b); });
    }
    const Floats tops = max_of_each(by_lane);
    for (Index i = 0; i < kLanes; ++i) {
      const Token weights =
          exp2<kExpDegree>(Token::of([&](Index c) { return (load(&weights_(i, c)) - tops[i]) * kLog2E; }));
      weights.store_at(&weights_(i, 0));
      by_lane[i] = weights.sum_by_lane();
    }
    store(gains_, 1 / sum_of_each(by_lane));
    for (Index i = kLanes - 1; i >= 0 && first + i >= span.count; --i) gains_[i] = 0;
  }

  [[gnu::always_inline]] Channels<kDim> operator()(Index i) const {
    return Token::at(&weights_(i, 0)) * splat(gains_[i]);
  }

 private:
  using Token = Channels<kDim>;

  Grid<float, kLanes, kDim> weights_;
  float gains_[kLanes];
};

template <Index kDim, Index kRows, Index kStride>
void write_tile(const Grid<float, kRows, kStride>& tile, Span span, const Destination& destination) {
  for (Index row = 0; row < span.count; ++row) {
    write_token(destination, span.first + row, Channels<kDim>::at(&tile(row, 0)));
  }
}

/// As read_in_span, for the head's keys less their mean.
template <Index kDim>
[[gnu::always_inline]] inline Channels<kDim> read_smoothed_key(const Head& head, Span span, Index row) {
  if (row >= span.count) return Channels<kDim>::zeros();
  return read_in_span<kDim>(head.k, span, row) - Channels<kDim>::at(head.key_mean);
}

/// Stores source(row, column), which gives a vector of 32-bit elements, over [kRows, kColumns] of `to`.
template <Index kRows, Index kColumns, class To, class Vectors>
void fill(To& to, const Vectors& source) {
  for (Index row = 0; row < kRows; ++row) {
    SLA2_UNROLL
    for (Index column = 0; column < kColumns; column += kLanes) store(&to(row, column), source(row, column));
  }
}

/// The same, into the transpose.
template <Index kRows, Index kColumns, class To, class Vectors>
void fill_transposed(To& to, const Vectors& source) {
  for (Index row = 0; row < kRows; row += kLanes) {
    for (Index column = 0; column < kColumns; column += kLanes) {
      Floats square[kLanes];
      SLA2_UNROLL
      for (Index i = 0; i < kLanes; ++i) square[i] = Floats(source(row + i, column));
      transpose(square);
      SLA2_UNROLL
      for (Index i = 0; i < kLanes; ++i) store(&to(column + i, row), square[i]);
    }
  }
}

/// `from` is [kRows, kColumns] of 32-bit elements.
template <Index kRows, Index kColumns, class From, class To>
void transpose(const From& from, To& to) {
  fill_transposed<kRows, kColumns>(to, [&](Index row, Index column) { return load_as<Floats>(&from(row, column)); });
}

}  // namespace
}  // namespace sla2::kernels::cpu
