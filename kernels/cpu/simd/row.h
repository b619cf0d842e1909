#pragma once

#include "kernels/cpu/simd/vector.h"

// Rows of any length, between the caller's arrays and float32.

namespace sla2::kernels::cpu {
namespace {

constexpr Index size_of(Element element) { return element == Element::kFloat32 ? 4 : 2; }

/// Writes `count` floats, and zeros up to a whole number of vectors. Null gives zeros.
inline void read_row(const void* from, Element element, Index count, float* to) {
  // What follows the row then arrives while the caller works on it.
  constexpr Index kBytesAhead = 4096;
  const auto read = [&]<class Stored>(Floats (*convert)(Stored)) __attribute__((always_inline)) {
    const Index whole = count / kLanes;
    const auto* bytes = static_cast<const char*>(from);
    for (Index i = 0; i < whole; ++i) {
      prefetch(bytes + i * sizeof(Stored) + kBytesAhead);
      store(to + i * kLanes, convert(load_as<Stored>(bytes + i * sizeof(Stored))));
    }
    if (count % kLanes == 0) return;
    Stored rest{};
    std::memcpy(&rest, bytes + whole * sizeof(Stored), count % kLanes * size_of(element));
    store(to + whole * kLanes, convert(rest));
  };
  if (from == nullptr) {
    for (Index c = 0; c < count; c += kLanes) store(to + c, Floats{});
  } else if (element == Element::kFloat32) {
    read(+[](Floats x) { return x; });
  } else if (element == Element::kBFloat16) {
    read(from_bfloat16);
  } else {
    read(from_float16);
  }
}

/// Writes `count` elements, of which make(c) gives the vector that starts at c.
[[gnu::always_inline]] inline void write_vectors(Index count, void* to, Element element, const auto& make) {
  const auto write = [&]<class Stored>(Stored (*convert)(Floats)) __attribute__((always_inline)) {
    const Index whole = count / kLanes;
    auto* bytes = static_cast<char*>(to);
    for (Index i = 0; i < whole; ++i) store(bytes + i * sizeof(Stored), convert(make(i * kLanes)));
    if (count % kLanes == 0) return;
    const Stored rest = convert(make(whole * kLanes));
    std::memcpy(bytes + whole * sizeof(Stored), &rest, count % kLanes * size_of(element));
  };
  if (element == Element::kFloat32) {
    write(+[](Floats x) { return x; });
  } else if (element == Element::kBFloat16) {
    write(to_bfloat16);
  } else {
    write(to_float16);
  }
}

/// `from` has a whole number of vectors. Null takes nothing.
inline void write_row(const float* from, Index count, void* to, Element element) {
  if (to != nullptr) write_vectors(count, to, element, [from](Index c) { return load(from + c); });
}

}  // namespace
}  // namespace sla2::kernels::cpu
