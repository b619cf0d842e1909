#pragma once

#include "kernels/cpu/simd/value_run.h"
#include "kernels/cpu/team.h"

// Around the product of an 8-bit linear layer: rounding rows to bytes, and scaling the sums.

namespace sla2::kernels::cpu {
namespace {

constexpr Element element_of(cuda::norms::Number number) {
  using enum cuda::norms::Number;
  return number == kFloat32 ? Element::kFloat32 : number == kBFloat16 ? Element::kBFloat16 : Element::kFloat16;
}

/// The low byte of each lane.
inline auto narrow_to_bytes(Bits x) {
  using Bytes = uint8_t __attribute__((vector_size(kLanes)));
  return __builtin_convertvector(narrow(x & 0xFFU), Bytes);
}

/// What to multiply a row by for its codes, and those by for the row.
struct RowScale {
  Floats to_codes;
  float from_codes;
};

constexpr Index in_whole_runs(Index width) { return pieces_of(width, kRunWidth) * kRunWidth; }

struct NoActivation {
  ValueRun operator()(const ValueRun& x, const auto& /*as_stored*/) const { return x; }
};

/// Leaves a row in `values`, with zeros up to a whole run. Each run has been through activate(run, as_stored), which
/// must keep zeros, and whose second argument rounds a vector to the row's type.
template <class Activation = NoActivation>
RowScale read_for_rounding(const char* row, Element element, Index width, float* values, Activation activate = {}) {
  Floats most = splat(cuda::norms::kLeastMagnitude);
  with_conversions(element, [&]<class Stored>(Floats (*read)(Stored), auto write) __attribute__((always_inline)) {
    constexpr Index kSize = sizeof(Stored) / kLanes;
    char last[kRunWidth * kSize];
    for (Index first = 0; first < width; first += kRunWidth) {
      const char* run = row + first * kSize;
      SLA2_UNROLL
      for (Index offset = 0; offset < kRunWidth * kSize; offset += kCacheLine) prefetch(run + offset + kRowBytesAhead);
      if (first + kRunWidth > width) {
        std::memset(last, 0, sizeof last);
        run = static_cast<char*>(std::memcpy(last, run, (width - first) * kSize));
      }
      const ValueRun x = activate(
          ValueRun::of([&](Index c) __attribute__((always_inline)) { return read(load_as<Stored>(run + c * kSize)); }),
          [&](Floats y) __attribute__((always_inline)) { return read(write(y)); });
      x.store_at(values + first);
      SLA2_UNROLL
      for (const Floats vector : x.vectors) most = larger_magnitude(most, vector);
    }
  });
  most = magnitude_of_lanes(most);
  return {cuda::norms::kLargestCode / most, most[0] * (1 / cuda::norms::kLargestCode)};
}

/// `x` is scratch memory for the row, in whole runs.
inline void round_row(const cuda::norms::RoundRowsArguments& a, Index row, float* x) {
  const Element element = element_of(a.number);
  const Index width = a.width;
  const RowScale scale =
      read_for_rounding(static_cast<const char*>(a.x) + row * width * size_of(element), element, width, x);
  a.scales[row] = scale.from_codes;
  const auto codes_at = [&](Index c) { return narrow_to_bytes(to_byte(load(x + c), scale.to_codes)); };
  int8_t* const codes = a.codes + row * width;
  const Index whole = width / kLanes * kLanes;
  for (Index c = 0; c < whole; c += kLanes) store(codes + c, codes_at(c));
  if (whole == width) return;
  const auto rest = codes_at(whole);
  std::memcpy(codes + whole, &rest, width - whole);
}

inline void round_rows(Team& team, const cuda::norms::RoundRowsArguments& a) {
  const Index padded = in_whole_runs(a.width);
  const auto scope = team.scope();
  auto* const rows = team.take<float>(team.size() * padded);
  team.for_each(a.rows, [&](Index row, Index thread) { round_row(a, row, rows + thread * padded); });
}

inline Floats scaled_sums(Ints sums, float row_scale, Floats column_scales, Floats bias) {
  return to_floats(sums) * row_scale * column_scales + bias;
}

inline void scale_sums(Team& team, const cuda::norms::ScaleSumsArguments& a) {
  constexpr Index kColumns = 64;
  // Few enough for the processor to see each row as a stream, and fetch it ahead.
  constexpr Index kRows = 8;
  const Element element = element_of(a.number);
  team.for_each(pieces_of(a.rows, kRows), [&](Index piece, Index /*thread*/) {
    for (Index first = 0; first < a.width; first += kColumns) {
      const Index count = smaller(kColumns, a.width - first);
      alignas(64) float scales[kColumns];
      alignas(64) float bias[kColumns];
      read_row(a.column_scales + first, Element::kFloat32, count, scales);
      read_row(a.bias + first, Element::kFloat32, count, bias);
      for (Index row = piece * kRows; row < smaller(a.rows, (piece + 1) * kRows); ++row) {
        alignas(64) float sums[kColumns];
        // Reading float32 copies the bits.
        read_row(a.sums + row * a.width + first, Element::kFloat32, count, sums);
        const float row_scale = a.row_scales[row];
        void* const place = static_cast<char*>(a.out) + (row * a.width + first) * size_of(element);
        write_vectors(count, place, element, [&](Index c) __attribute__((always_inline)) {
          return scaled_sums(load_as<Ints>(sums + c), row_scale, load(scales + c), load(bias + c));
        });
      }
    }
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
