#pragma once

#include "kernels/cpu/simd/row.h"
#include "kernels/cpu/team.h"

// Around the product of an 8-bit linear layer: rounding rows to bytes, and scaling the sums.

namespace sla2::kernels::cpu {
namespace {

constexpr Element element_of(cuda::norms::Number number) {
  using enum cuda::norms::Number;
  return number == kFloat32 ? Element::kFloat32 : number == kBFloat16 ? Element::kBFloat16 : Element::kFloat16;
}

constexpr Index pieces_of(Index count, Index size) { return (count + size - 1) / size; }

/// The low byte of each lane.
inline auto narrow_to_bytes(Bits x) {
  using Bytes = uint8_t __attribute__((vector_size(kLanes)));
  return __builtin_convertvector(narrow(x & 0xFFU), Bytes);
}

/// `x` is scratch memory for the row, in whole vectors.
inline void round_row(const cuda::norms::RoundRowsArguments& a, Index row, float* x) {
  const Element element = element_of(a.number);
  const Index width = a.width;
  read_row(static_cast<const char*>(a.x) + row * width * size_of(element), element, width, x);
  Floats most = splat(cuda::norms::kLeastMagnitude);
  for (Index c = 0; c < width; c += kLanes) most = larger_magnitude(most, load(x + c));
  most = magnitude_of_lanes(most);
  a.scales[row] = most[0] * (1 / cuda::norms::kLargestCode);
  const Floats inverse = cuda::norms::kLargestCode / most;
  const auto codes_at = [&](Index c) { return narrow_to_bytes(to_byte(load(x + c), inverse)); };
  int8_t* const codes = a.codes + row * width;
  const Index whole = width / kLanes * kLanes;
  for (Index c = 0; c < whole; c += kLanes) store(codes + c, codes_at(c));
  if (whole == width) return;
  const auto rest = codes_at(whole);
  std::memcpy(codes + whole, &rest, width - whole);
}

inline void round_rows(Team& team, const cuda::norms::RoundRowsArguments& a) {
  const Index padded = pieces_of(a.width, kLanes) * kLanes;
  const auto scope = team.scope();
  auto* const rows = team.take<float>(team.size() * padded);
  team.for_each(a.rows, [&](Index row, Index thread) { round_row(a, row, rows + thread * padded); });
}

/// So many columns are scaled at a time.
constexpr Index kScaledColumns = 64;

/// What some rows' results have in common in those columns.
class ColumnScaling {
 public:
  ColumnScaling(const cuda::norms::ScaleSumsArguments& arguments, Index first)
      : a_(arguments), first_(first), count_(smaller(kScaledColumns, a_.width - first)) {
    read_row(a_.column_scales + first, Element::kFloat32, count_, scales_);
    read_row(a_.bias + first, Element::kFloat32, count_, bias_);
  }

  /// `sums` are the row's 32-bit integers in those columns, and in whole vectors.
  [[gnu::always_inline]] void write(Index row, const void* sums) const {
    const float row_scale = a_.row_scales[row];
    const Element element = element_of(a_.number);
    void* const place = static_cast<char*>(a_.out) + (row * a_.width + first_) * size_of(element);
    write_vectors(count_, place, element, [&](Index c) __attribute__((always_inline)) {
      const auto own = load_as<Ints>(static_cast<const int32_t*>(sums) + c);
      return to_floats(own) * row_scale * load(scales_ + c) + load(bias_ + c);
    });
  }

  Index count() const { return count_; }

 private:
  const cuda::norms::ScaleSumsArguments& a_;
  Index first_;
  Index count_;
  alignas(64) float scales_[kScaledColumns];
  alignas(64) float bias_[kScaledColumns];
};

inline void scale_sums(Team& team, const cuda::norms::ScaleSumsArguments& a) {
  // Few enough for the processor to see each row as a stream, and fetch it ahead.
  constexpr Index kRows = 8;
  team.for_each(pieces_of(a.rows, kRows), [&](Index piece, Index /*thread*/) {
    for (Index first = 0; first < a.width; first += kScaledColumns) {
      const ColumnScaling scaling(a, first);
      for (Index row = piece * kRows; row < smaller(a.rows, (piece + 1) * kRows); ++row) {
        alignas(64) float sums[kScaledColumns];
        // Reading float32 copies the bits.
        read_row(a.sums + row * a.width + first, Element::kFloat32, scaling.count(), sums);
        scaling.write(row, sums);
      }
    }
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
