#pragma once

#include "kernels/cpu/simd/vector.h"

// Rows of any length, between the caller's arrays and float32.

namespace sla2::kernels::cpu {
namespace {

constexpr Index size_of(Element element) { return element == Element::kFloat32 ? 4 : 2; }

constexpr Index pieces_of(Index count, Index size) { return (count + size - 1) / size; }

/// Calls work(read, write) with the conversions from a vector of such elements to floats, and back.
[[gnu::always_inline]] inline void with_conversions(Element element, const auto& work) {
  if (element == Element::kFloat32) {
    work(+[](Floats x) { return x; }, +[](Floats x) { return x; });
  } else if (element == Element::kBFloat16) {
    work(from_bfloat16, to_bfloat16);
  } else {
    work(from_float16, to_float16);
  }
}

/// What follows a row then arrives while the reader works on it.
constexpr Index kRowBytesAhead = 4096;

/// Writes `count` floats, and zeros up to a whole number of vectors. Null gives zeros.
inline void read_row(const void* from, Element element, Index count, float* to) {
  if (from == nullptr) {
    for (Index c = 0; c < count; c += kLanes) store(to + c, Floats{});
    return;
  }
  with_conversions(element, [&]<class Stored>(Floats (*read)(Stored), auto /*write*/) __attribute__((always_inline)) {
    const Index whole = count / kLanes;
    const auto* bytes = static_cast<const char*>(from);
    for (Index i = 0; i < whole; ++i) {
      prefetch(bytes + i * sizeof(Stored) + kRowBytesAhead);
      store(to + i * kLanes, read(load_as<Stored>(bytes + i * sizeof(Stored))));
    }
    if (count % kLanes == 0) return;
    Stored rest{};
    std::memcpy(&rest, bytes + whole * sizeof(Stored), count % kLanes * size_of(element));
    store(to + whole * kLanes, read(rest));
  });
}

/// Writes `count` elements, of which make(c) gives the vector that starts at c.
[[gnu::always_inline]] inline void write_vectors(Index count, void* to, Element element, const auto& make) {
  with_conversions(element, [&]<class Stored>(auto /*read*/, Stored (*write)(Floats)) __attribute__((always_inline)) {
    const Index whole = count / kLanes;
    auto* bytes = static_cast<char*>(to);
    for (Index i = 0; i < whole; ++i) store(bytes + i * sizeof(Stored), write(make(i * kLanes)));
    if (count % kLanes == 0) return;
    const Stored rest = write(make(whole * kLanes));
    std::memcpy(bytes + whole * sizeof(Stored), &rest, count % kLanes * size_of(element));
  });
}

/// `from` has a whole number of vectors. Null takes nothing.
inline void write_row(const float* from, Index count, void* to, Element element) {
  if (to != nullptr) write_vectors(count, to, element, [from](Index c) { return load(from + c); });
}

}  // namespace
}  // namespace sla2::kernels::cpu
