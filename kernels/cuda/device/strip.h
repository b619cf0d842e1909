#pragma once

#include "kernels/cuda/device/numbers.h"
#include "kernels/cuda/device/places.h"

// Matrices of 16 rows in the registers of a warp, laid out as the tensor cores give their results: a quad holds two
// rows, and each of its lanes two columns of every eight.

namespace sla2::kernels::cuda {

/// One of this lane's elements of a strip.
struct Cell {
  int fragment;
  int index;

  /// Which of the quad's two rows.
  SLA2_DEVICE int half() const { return index / 2; }
  SLA2_DEVICE int column() const { return 8 * fragment + 2 * place_in_quad() + index % 2; }
};

SLA2_DEVICE int row_of_half(int half) { return quad() + 8 * half; }

template <int kCount, class Work>
SLA2_DEVICE void unrolled(Work work) {
  SLA2_UNROLL
  for (int i = 0; i < kCount; ++i) work(i);
}

/// The same, but each turn ends before the next starts. Left alone, the assembler starts the products of all turns
/// first, and spills to hold their results. It moves nothing across these branches, which it cannot know are all taken.
template <int kCount, class Work>
SLA2_DEVICE void unrolled_apart(Work work) {
  static_assert(kCount < kLanes);
  unrolled<kCount>([&](int i) {
    if (thread_count() > i + 1) work(i);
  });
}

template <int kColumns, class Work>
SLA2_DEVICE void for_cells(Work work) {
  unrolled<kColumns / 8>([&](int fragment) { unrolled<4>([&](int index) { work(Cell{fragment, index}); }); });
}

/// Calls work(first, second) for each two cells that lie side by side.
template <int kColumns, class Work>
SLA2_DEVICE void for_pairs(Work work) {
  for_cells<kColumns>([&](Cell cell) {
    if (cell.index % 2 == 0) work(cell, Cell{cell.fragment, cell.index + 1});
  });
}

/// A number for each of the quad's two rows.
struct PerRow {
  Pair halves;

  SLA2_DEVICE float& operator[](int half) { return halves[half]; }
  SLA2_DEVICE float operator[](int half) const { return halves[half]; }
  SLA2_DEVICE float& operator[](Cell cell) { return halves[cell.half()]; }
  SLA2_DEVICE float operator[](Cell cell) const { return halves[cell.half()]; }
};

template <int kColumns>
struct Strip {
  std::array<FragmentD<float>, kColumns / 8> fragments;

  SLA2_DEVICE float& operator[](Cell cell) { return fragments[cell.fragment][cell.index]; }
  SLA2_DEVICE float operator[](Cell cell) const { return fragments[cell.fragment][cell.index]; }

  SLA2_DEVICE void multiply(PerRow factor) {
    for_cells<kColumns>([&](Cell cell) { (*this)[cell] *= factor[cell]; });
  }
};

/// The cell of a wider strip that a cell of its kColumns columns number `group` is.
template <int kColumns = 16>
SLA2_DEVICE Cell in_group(int group, Cell cell) {
  return {kColumns / 8 * group + cell.fragment, cell.index};
}

template <class Value>
SLA2_DEVICE PerRow per_row(Value value) {
  return {{value(0), value(1)}};
}

SLA2_DEVICE PerRow load_per_row(const float* numbers) {
  return per_row([&](int half) { return load_number(numbers + row_of_half(half)); });
}

/// Writes a number for each of the first `count` rows.
SLA2_DEVICE void store_per_row(float* out, PerRow x, int count = kStripRows) {
  unrolled<2>([&](int half) {
    if (place_in_quad() == 0 && row_of_half(half) < count) store_number(out + row_of_half(half), x[half]);
  });
}

/// A number for each of the lane's columns.
template <int kColumns>
struct PerColumn {
  std::array<Pair, kColumns / 8> pairs;

  SLA2_DEVICE float operator[](Cell cell) const { return pairs[cell.fragment][cell.index % 2]; }
};

template <int kColumns>
SLA2_DEVICE PerColumn<kColumns> load_per_column(const float* numbers) {
  PerColumn<kColumns> x;
  // With the lane's part added first, the rest of each address ends up in the instruction, and takes no register.
  const float* own = numbers + Cell{0, 0}.column();
  unrolled<kColumns / 8>([&](int i) { x.pairs[i] = load_pair(item(own, i, 8)); });
  return x;
}

template <int kColumns>
SLA2_DEVICE PerColumn<kColumns> load_per_column(Shared numbers) {
  PerColumn<kColumns> x;
  unrolled<kColumns / 8>([&](int i) { x.pairs[i] = load_shared_pair(numbers + 4 * Cell{i, 0}.column()); });
  return x;
}

// Ways to combine two numbers.

struct Sum {
  static constexpr float kStart = 0;
  SLA2_DEVICE float operator()(float a, float b) const { return a + b; }
};

struct Maximum {
  static constexpr float kStart = -kInfinity;
  SLA2_DEVICE float operator()(float a, float b) const { return fmaxf(a, b); }
};

struct Magnitude {
  static constexpr float kStart = 0;
  SLA2_DEVICE float operator()(float a, float b) const { return larger_magnitude(a, b); }
};

/// Combines `x` over the lanes whose numbers differ only in the bits from kFrom up to kTo. Each gets the same result.
template <int kFrom, int kTo, class Combine>
SLA2_DEVICE float over_lanes(float x, Combine combine) {
  SLA2_UNROLL
  for (int mask = kFrom; mask < kTo; mask *= 2) x = combine(x, from_bits(shuffle_xor(to_bits(x), mask)));
  return x;
}

template <class Combine>
SLA2_DEVICE PerRow over_quad(PerRow x) {
  return per_row([&](int half) { return over_lanes<1, 4>(x[half], Combine{}); });
}

/// Combines value(cell) along each row.
template <int kColumns, class Combine, class Value>
SLA2_DEVICE PerRow along_rows(Value value) {
  PerRow x{{Combine::kStart, Combine::kStart}};
  for_cells<kColumns>([&](Cell cell) { x[cell] = Combine{}(x[cell], value(cell)); });
  return over_quad<Combine>(x);
}

/// Gives the columns from `count` on, which are padding, no weight in a softmax.
template <int kColumns>
SLA2_DEVICE void mask_padding(Strip<kColumns>& scores, int count) {
  if (count >= kColumns) return;
  for_cells<kColumns>([&](Cell cell) { scores[cell] = cell.column() < count ? scores[cell] : -kInfinity; });
}

/// The left factor of a product on the tensor cores, with 32 bytes of each row to a step.
template <int kSteps>
using Operand = std::array<FragmentA, kSteps>;

/// In a 16-bit Operand, the word that holds a cell and its neighbour.
template <class Steps>
SLA2_DEVICE auto& word_of(Steps& operand, Cell cell) {
  return operand[cell.fragment / 2][2 * (cell.fragment % 2) + cell.half()];
}

template <int kColumns>
SLA2_DEVICE Operand<kColumns / 16> to_16_bits(Element element, const Strip<kColumns>& x) {
  Operand<kColumns / 16> operand;
  for_pairs<kColumns>([&](Cell first, Cell second) { word_of(operand, first) = pack(element, x[first], x[second]); });
  return operand;
}

/// encode(four) makes a word of four numbers. They are the four that the lane has of 16 columns, which are not
/// adjacent: byte 4 t + i of the 16 is column 2 t + i % 2 + 8 (i / 2). The other factor must be in the same order.
template <int kColumns, class Value, class Encode>
SLA2_DEVICE Operand<kColumns / 32> to_8_bits(Value value, Encode encode) {
  Operand<kColumns / 32> operand;
  unrolled<kColumns / 16>([&](int group) {
    unrolled<2>([&](int half) {
      const auto number = [&](int i) { return value(Cell{2 * group + i / 2, 2 * half + i % 2}); };
      operand[group / 2][2 * (group % 2) + half] = encode({number(0), number(1), number(2), number(3)});
    });
  });
  return operand;
}

// Between global memory and registers. Rows past the end read as zeros, and are not written.

template <int kColumns, class T, class Work>
SLA2_DEVICE void for_present_pairs(Rows<T> rows, Work work) {
  unrolled<2>([&](int half) {
    if (row_of_half(half) >= rows.count) return;
    T* own = rows[row_of_half(half)] + Cell{0, 0}.column();
    unrolled<kColumns / 8>(
        [&](int fragment) { work(item(own, fragment, 8), Cell{fragment, 2 * half}, Cell{fragment, 2 * half + 1}); });
  });
}

template <int kColumns, class T>
SLA2_DEVICE Operand<kColumns / 16> load_operand(Rows<T> rows) {
  Operand<kColumns / 16> x{};
  for_present_pairs<kColumns>(rows, [&](T* at, Cell first, Cell /*second*/) { word_of(x, first) = load_word(at); });
  return x;
}

template <int kColumns>
SLA2_DEVICE Strip<kColumns> to_floats(Element element, const Operand<kColumns / 16>& operand) {
  Strip<kColumns> x;
  for_cells<kColumns>([&](Cell cell) { x[cell] = unpack(element, word_of(operand, cell))[cell.index % 2]; });
  return x;
}

template <int kColumns, class T>
SLA2_DEVICE Strip<kColumns> load_strip(Element element, Rows<T> rows) {
  return to_floats<kColumns>(element, load_operand<kColumns>(rows));
}

template <int kColumns>
SLA2_DEVICE Strip<kColumns> load_strip(Rows<const float> rows) {
  Strip<kColumns> x{};
  for_present_pairs<kColumns>(rows, [&](const float* at, Cell first, Cell second) {
    const Pair pair = load_pair(at);
    x[first] = pair[0];
    x[second] = pair[1];
  });
  return x;
}

/// Writes value(cell).
template <int kColumns, class Value>
SLA2_DEVICE void store_strip(Element element, Rows<uint16_t> rows, Value value) {
  for_present_pairs<kColumns>(
      rows, [&](uint16_t* at, Cell first, Cell second) { store_word(at, pack(element, value(first), value(second))); });
}

template <int kColumns, class Value>
SLA2_DEVICE void store_strip(Rows<float> rows, Value value) {
  for_present_pairs<kColumns>(
      rows, [&](float* at, Cell first, Cell second) { store_pair(at, {value(first), value(second)}); });
}

/// Adds value(cell) to what is there.
template <int kColumns, class Value>
SLA2_DEVICE void add_to_strip(Element element, Rows<uint16_t> rows, Value value) {
  const Strip<kColumns> before = load_strip<kColumns>(element, rows);
  store_strip<kColumns>(element, rows, [&](Cell cell) { return before[cell] + value(cell); });
}

}  // namespace sla2::kernels::cuda
