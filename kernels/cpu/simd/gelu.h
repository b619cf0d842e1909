#pragma once

#include "kernels/cpu/simd/row.h"
#include "kernels/cpu/team.h"

// GELU's tanh form, which is x sigmoid(t) with t = sqrt(8 / pi) (x + 0.044715 x^3).

namespace sla2::kernels::cpu {
namespace {

constexpr Index kGeluPiece = 2048;

constexpr Index gelu_pieces(Index count) { return (count + kGeluPiece - 1) / kGeluPiece; }

inline void gelu_piece(const GeluArguments& a, Index piece) {
  constexpr float kLinear = 2 * std::numbers::sqrt2_v<float> * std::numbers::inv_sqrtpi_v<float>;
  constexpr float kCubic = 0.044715F * kLinear;
  const Index count = smaller(kGeluPiece, a.count - piece * kGeluPiece);
  const Index offset = piece * kGeluPiece * size_of(a.element);
  alignas(64) float values[kGeluPiece];
  alignas(64) float grad[kGeluPiece];
  read_row(static_cast<const char*>(a.x) + offset, a.element, count, values);
  if (a.grad != nullptr) read_row(static_cast<const char*>(a.grad) + offset, a.element, count, grad);
  for (Index c = 0; c < count; c += kLanes) {
    const Floats x = load(values + c);
    const Floats t = x * fma(x * x, splat(kCubic), splat(kLinear));
    const Floats odds = exp2(larger_magnitude(Floats{}, t) * -kLog2E);
    const Floats likelier = 1 / (1 + odds);
    const Floats sigmoid = t < 0 ? odds * likelier : likelier;
    if (a.grad == nullptr) {
      store(values + c, x * sigmoid);
    } else {
      const Floats slope = odds * likelier * likelier * fma(x * x, splat(3 * kCubic), splat(kLinear));
      store(values + c, load(grad + c) * fma(x, slope, sigmoid));
    }
  }
  write_row(values, count, static_cast<char*>(a.out) + offset, a.element);
}

inline void gelu(Team& team, const GeluArguments& a) {
  team.for_each(gelu_pieces(a.count), [&](Index piece, Index /*thread*/) { gelu_piece(a, piece); });
}

}  // namespace
}  // namespace sla2::kernels::cpu
