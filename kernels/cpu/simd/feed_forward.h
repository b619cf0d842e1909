#pragma once

#include "kernels/cpu/simd/byte_product.h"
#include "kernels/cpu/simd/gelu.h"

// Two 8-bit linear layers with GELU between them. A band of rows goes through all three, so the wide tensor between
// the layers never exists. The bits are those of the separate steps.

namespace sla2::kernels::cpu {
namespace {

inline void feed_forward(Team& team, const FeedForwardArguments& a) {
  const Index size = size_of(a.element);
  const Index band_bytes = kBandRows * a.widen.outputs * size;
  const auto scope = team.scope();
  const BandLayer widen(team, a.widen, a.element);
  const BandLayer narrow(team, a.narrow, a.element);
  auto* const all_hidden = team.take<char>(team.size() * band_bytes);
  const auto activate = [](const ValueRun& x, const auto& as_stored) __attribute__((always_inline)) {
    const GeluAt at(x);
    return ValueRun::of([&](Index c) __attribute__((always_inline)) { return as_stored(at.value(c)); });
  };
  team.for_each(pieces_of(a.rows, kBandRows), [&](Index band, Index thread) {
    const Span rows = span_of(band, kBandRows, a.rows);
    char* const hidden = all_hidden + thread * band_bytes;
    widen.apply(static_cast<const char*>(a.x) + rows.first * a.widen.inputs * size, rows.count, hidden, thread);
    narrow.apply(hidden, rows.count, static_cast<char*>(a.out) + rows.first * a.narrow.outputs * size, thread,
                 activate);
  });
}

}  // namespace
}  // namespace sla2::kernels::cpu
