#pragma once

#include "kernels/cpu/simd/byte_product.h"
#include "kernels/cpu/simd/gelu.h"

// Two 8-bit linear layers with GELU between them. A band of rows goes through all three, so the wide tensor between
// the layers never exists. The bits are those of the separate steps.

namespace sla2::kernels::cpu {
namespace {

/// A layer that rounds its input as it goes. Its memory comes from the team's current scope.
class BandLayer {
 public:
  BandLayer(Team& team, const ByteLayer& layer, cuda::norms::Number number)
      : layer_(layer),
        number_(number),
        padded_(pieces_of(layer.inputs, kLanes) * kLanes),
        weight_(team, layer.codes, layer.outputs, layer.inputs),
        rows_(team.take<float>(team.size() * padded_)),
        codes_(team.take<int8_t>(team.size() * padded_)) {}

  /// Multiplies input_of(row) for `count` rows, which are at most a band.
  void apply(const auto& input_of, Index count, void* out, Index thread) const {
    float scales[kBandRows];
    const auto codes_of = [&](Index row) {
      int8_t* const codes = codes_ + thread * padded_;
      round_row({1, layer_.inputs, number_, input_of(row), codes, scales + row}, 0, rows_ + thread * padded_);
      return codes;
    };
    weight_.multiply_band(codes_of, 0,
                          {count, layer_.outputs, number_, nullptr, scales, layer_.scales, layer_.bias, out}, thread);
  }

 private:
  ByteLayer layer_;
  cuda::norms::Number number_;
  Index padded_;
  PackedWeight weight_;
  float* rows_;
  int8_t* codes_;
};

inline void feed_forward(Team& team, const FeedForwardArguments& a) {
  const Element element = element_of(a.number);
  const Index size = size_of(element);
  const Index wide = a.widen.outputs;
  const auto scope = team.scope();
  const BandLayer widen(team, a.widen, a.number);
  const BandLayer narrow(team, a.narrow, a.number);
  auto* const all_hidden = team.take<char>(team.size() * kBandRows * wide * size);
  team.for_each(pieces_of(a.rows, kBandRows), [&](Index band, Index thread) {
    const Span rows = span_of(band, kBandRows, a.rows);
    char* const hidden = all_hidden + thread * kBandRows * wide * size;
    const auto input = [&](Index row) {
      return static_cast<const char*>(a.x) + (rows.first + row) * a.widen.inputs * size;
    };
    const auto activated = [&](Index row) {
      char* const values = hidden + row * wide * size;
      for (Index piece = 0; piece < gelu_pieces(wide); ++piece)
        gelu_piece({element, wide, values, nullptr, values}, piece);
      return values;
    };
    widen.apply(input, rows.count, hidden, thread);
    narrow.apply(activated, rows.count, static_cast<char*>(a.out) + rows.first * a.narrow.outputs * size, thread);
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
