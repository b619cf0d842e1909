#pragma once

#include "kernels/cpu/simd/value_run.h"
#include "kernels/cpu/team.h"

// GELU's tanh form, which is x sigmoid(t) with t = sqrt(8 / pi) (x + 0.044715 x^3).

namespace sla2::kernels::cpu {
namespace {

/// Of a run of values. The functions give the vector that starts at c.
class GeluAt {
 public:
  [[gnu::always_inline]] explicit GeluAt(const ValueRun& x)
      : x_(ValueRun::of([&](Index c) { return max(splat(kLeast), x[c]); })), odds_(exp2<5>(ValueRun::of([&](Index c) {
          return x_[c] * fma(x_[c] * x_[c], splat(-kLog2E * kCubic), splat(-kLog2E * kLinear));
        }))) {}

  Floats value(Index c) const { return x_[c] / (1 + odds_[c]); }

  Floats slope(Index c) const {
    const Floats sigmoid = 1 / (1 + odds_[c]);
    return fma(x_[c], odds_[c] * sigmoid * sigmoid * fma(x_[c] * x_[c], splat(3 * kCubic), splat(kLinear)), sigmoid);
  }

 private:
  static constexpr float kLinear = 2 * std::numbers::sqrt2_v<float> * std::numbers::inv_sqrtpi_v<float>;
  static constexpr float kCubic = 0.044715F * kLinear;
  /// Below it the odds would overflow, and the value is within 2e-37 of zero.
  static constexpr float kLeast = -10;

  ValueRun x_;
  /// e^-t
  ValueRun odds_;
};

constexpr Index kGeluPiece = 2048;

inline void gelu_piece(const GeluArguments& a, Index piece) {
  const Index count = smaller(kGeluPiece, a.count - piece * kGeluPiece);
  const Index offset = piece * kGeluPiece * size_of(a.element);
  alignas(64) float values[kGeluPiece];
  alignas(64) float grad[kGeluPiece];
  read_row(static_cast<const char*>(a.x) + offset, a.element, count, values);
  if (a.grad != nullptr) read_row(static_cast<const char*>(a.grad) + offset, a.element, count, grad);
  for (Index first = 0; first < count; first += kRunWidth) {
    const GeluAt at(ValueRun::at(values + first));
    if (a.grad == nullptr) {
      ValueRun::of([&](Index c) { return at.value(c); }).store_at(values + first);
    } else {
      ValueRun::of([&](Index c) { return load(grad + first + c) * at.slope(c); }).store_at(values + first);
    }
  }
  write_row(values, count, static_cast<char*>(a.out) + offset, a.element);
}

inline void gelu(Team& team, const GeluArguments& a) {
  team.for_each(pieces_of(a.count, kGeluPiece), [&](Index piece, Index /*thread*/) { gelu_piece(a, piece); });
}

}  // namespace
}  // namespace sla2::kernels::cpu
