#pragma once

#include "kernels/cuda/device/strip.h"

// Matrices of 16-bit numbers in shared memory, and products of strips with those and with matrices of bytes.

namespace sla2::kernels::cuda {

/// The unit of an asynchronous copy, and a row of a matrix for load_matrices.
inline constexpr int kChunkBytes = 16;

/// Each row has its chunks in an order of its own, so that the same chunk of eight rows in turn covers all banks.
template <int kRows, int kRowBytes>
struct Tile {
  static constexpr int kBytes = kRows * kRowBytes;
  static constexpr int kChunks = kRowBytes / kChunkBytes;
  static_assert(kChunks % 8 == 0);

  Shared start;

  /// The rows from a multiple of 8 on.
  SLA2_DEVICE Tile from_row(int row) const { return {start + row * kRowBytes}; }

  /// Chunk `chunk + further` of a row, where the sum does not carry into the eights. The two are apart so that what is
  /// the same for all lanes ends up in the instruction.
  SLA2_DEVICE Shared at(int row, int chunk, int further = 0) const {
    // Without signs, these divisions are masks.
    const auto own = static_cast<Word>(chunk);
    const Word place = own / 8 * 8 + ((own % 8 + further) ^ (static_cast<Word>(row) % 8));
    return start + row * kRowBytes + kChunkBytes * static_cast<int>(place);
  }

  /// Starts the copy, which all kThreads threads share. Rows past the end become zeros.
  template <int kThreads, class T>
  SLA2_DEVICE void fetch(Rows<const T> rows) const {
    constexpr int kRowsAtOnce = kThreads / kChunks;
    static_assert(kRowsAtOnce % 8 == 0 && kRows % kRowsAtOnce == 0);
    const int row = thread_index() / kChunks;
    const int chunk = thread_index() % kChunks;
    // One pointer that moves on takes fewer registers than an offset for each copy.
    const T* from = item(rows[row], chunk, kChunkBytes / sizeof(T));
    const int present = rows.count - row;
    unrolled<kRows / kRowsAtOnce>([&](int i) {
      copy_async(from_row(i * kRowsAtOnce).at(row, chunk), from, i * kRowsAtOnce < present);
      from += kRowsAtOnce * rows.stride;
    });
  }

  /// Writes a left factor to the first 16 rows, from step `first` on.
  template <size_t kSteps>
  SLA2_DEVICE void store(const std::array<FragmentA, kSteps>& x, int first = 0) const {
    unrolled<kSteps>([&](int step) {
      unrolled<4>([&](int i) {
        store_shared(at(row_of_half(i % 2), 2 * (first + step), i / 2) + 4 * place_in_quad(), from_bits(x[step][i]));
      });
    });
  }

  // Each of the following reads step `step`, of 32 bytes, of the first 16 rows.

  SLA2_DEVICE FragmentA as_left_factor(int step) const { return load_matrices(at(lane() % 16, 2 * step, lane() / 16)); }

  /// Two right factors, whose columns are the rows 0 to 7 and 8 to 15.
  SLA2_DEVICE std::array<FragmentB, 2> rows_as_columns(int step) const {
    const auto x = load_matrices(at(lane() % 8 + lane() / 16 * 8, 2 * step, lane() / 8 % 2));
    return {{{x[0], x[1]}, {x[2], x[3]}}};
  }

  /// Two right factors of 16-bit numbers, as they lie: the step's first 8 columns, and its last 8.
  SLA2_DEVICE std::array<FragmentB, 2> as_right_factors(int step) const {
    const auto x = load_matrices_transposed(at(lane() % 16, 2 * step, lane() / 16));
    return {{{x[0], x[1]}, {x[2], x[3]}}};
  }
};

/// Starts the copy of a few floats, by the first threads.
template <int kFloats>
SLA2_DEVICE void fetch_floats(Shared to, const float* from) {
  if (thread_index() < kFloats / 4) copy_async(to + kChunkBytes * thread_index(), item(from, thread_index(), 4), true);
}

/// Calls use(i, stage) for each i below `count`, once what fetch(i, stage) started to copy has arrived. The two stages
/// take turns, so that one fills while the other is in use. They begin at the start of shared memory.
template <int kStageBytes, class Fetch, class Use>
SLA2_DEVICE void pipeline(int count, Fetch fetch, Use use) {
  static_assert(kStageBytes % 128 == 0, "tiles start at the first bank");
  if (count > 0) fetch(0, 0);
  SLA2_DO_NOT_UNROLL
  for (int i = 0; i < count; ++i) {
    wait_for_copies();
    // This stage is now whole, and every warp has done with the other one.
    barrier();
    if (i + 1 < count) fetch(i + 1, (i + 1) % 2 * kStageBytes);
    use(i, i % 2 * kStageBytes);
  }
}

/// Adds the dot products of the rows that left(step) gives with the first kColumns rows of a 16-bit tile.
template <Element kElement, int kColumns, class Left, class Right>
SLA2_DEVICE void add_dot_products(Strip<kColumns>& out, Left left, Right tile) {
  unrolled<Right::kChunks / 2>([&](int step) {
    const FragmentA a = left(step);
    unrolled<kColumns / 16>([&](int group) {
      const auto b = tile.from_row(16 * group).rows_as_columns(step);
      unrolled<2>([&](int i) { add_16_bit_product<kElement>(out.fragments[2 * group + i], a, b[i]); });
    });
  });
}

template <Element kElement, int kColumns, class Left, class Right>
SLA2_DEVICE Strip<kColumns> dot_products(Left left, Right tile) {
  Strip<kColumns> out{};
  add_dot_products<kElement>(out, left, tile);
  return out;
}

// These let dot_products read an Operand in registers, or the first 16 rows of a tile. Past their end they start again,
// so the other factor's rows may be in two parts, side by side.

template <size_t kSteps>
SLA2_DEVICE auto steps_of(const std::array<FragmentA, kSteps>& operand) {
  return [&operand](int step) { return operand[step % kSteps]; };
}

template <int kRows, int kRowBytes>
SLA2_DEVICE auto steps_of(Tile<kRows, kRowBytes> tile) {
  return [tile](int step) { return tile.as_left_factor(step % (kRowBytes / 32)); };
}

/// Calls use(step, fragment, b) with the right factors of the first 16 kSteps rows of a 16-bit tile: those of kColumns
/// columns, from its 16 columns number `first` on.
template <int kColumns, int kSteps, class Right, class Use>
SLA2_DEVICE void for_right_factors(Right tile, int first, Use use) {
  unrolled<kSteps>([&](int step) {
    unrolled<kColumns / 16>([&](int group) {
      const auto b = tile.from_row(16 * step).as_right_factors(first + group);
      unrolled<2>([&](int i) { use(step, 2 * group + i, b[i]); });
    });
  });
}

/// Adds the product of `left` and those factors.
template <Element kElement, int kColumns, size_t kSteps, class Right>
SLA2_DEVICE void add_product(Strip<kColumns>& out, const std::array<FragmentA, kSteps>& left, Right tile,
                             int first = 0) {
  for_right_factors<kColumns, kSteps>(tile, first, [&](int step, int fragment, FragmentB b) {
    add_16_bit_product<kElement>(out.fragments[fragment], left[step], b);
  });
}

/// The dot products of the rows that left(strip, step) gives with the first kColumns rows of a tile, all in signed
/// bytes. They are exact. The strips share what is loaded of the tile.
template <int kStrips, int kColumns, class Left, class Right>
SLA2_DEVICE std::array<Strip<kColumns>, kStrips> int8_dot_products(Left left, Right tile) {
  static_assert(Right::kChunks * kChunkBytes * 127 * 127 < 1U << 22U);
  std::array<std::array<FragmentD<Word>, kColumns / 8>, kStrips> sums;
  unrolled<kStrips>([&](int strip) {
    for_cells<kColumns>([&](Cell cell) { sums[strip][cell.fragment][cell.index] = to_bits(kIntegerBias); });
  });
  unrolled<Right::kChunks / 2>([&](int step) {
    std::array<FragmentA, kStrips> a;
    unrolled<kStrips>([&](int strip) { a[strip] = left(strip, step); });
    unrolled<kColumns / 16>([&](int group) {
      const auto b = tile.from_row(16 * group).rows_as_columns(step);
      unrolled<2 * kStrips>([&](int i) { mma_int8(sums[i / 2][2 * group + i % 2], a[i / 2], b[i % 2]); });
    });
  });
  std::array<Strip<kColumns>, kStrips> out;
  unrolled<kStrips>([&](int strip) {
    for_cells<kColumns>(
        [&](Cell cell) { out[strip][cell] = from_bits(sums[strip][cell.fragment][cell.index]) - kIntegerBias; });
  });
  return out;
}

/// The same with 16 rows in E4M3, and the sums rounded to float16 after each step.
template <int kStrips, class Left, class Right>
SLA2_DEVICE std::array<Strip<16>, kStrips> e4m3_dot_products(Left left, Right tile) {
  std::array<std::array<std::array<Word, 2>, 2>, kStrips> sums{};
  unrolled<Right::kChunks / 2>([&](int step) {
    const auto b = tile.rows_as_columns(step);
    unrolled<2 * kStrips>([&](int i) { add_e4m3_product(sums[i / 2][i % 2], left(i / 2, step), b[i % 2]); });
  });
  std::array<Strip<16>, kStrips> out;
  unrolled<kStrips>([&](int strip) {
    for_cells<16>(
        [&](Cell cell) { out[strip][cell] = unpack_float16(sums[strip][cell.fragment][cell.half()])[cell.index % 2]; });
  });
  return out;
}

/// kRows keys and their values, each in kParts parts of 16 bits.
template <int kDim, int kRows = kKeyRows, int kParts = 1>
struct KeyStage {
  using Tokens = Tile<kRows, 2 * kDim * kParts>;
  static constexpr int kPartCount = kParts;
  static constexpr int kBytes = 2 * Tokens::kBytes;

  Shared start;

  SLA2_DEVICE Tokens keys() const { return {start}; }
  SLA2_DEVICE Tokens values() const { return {start + Tokens::kBytes}; }

  template <int kThreads>
  SLA2_DEVICE void fetch(Rows<const uint16_t> k, Rows<const uint16_t> v) const {
    keys().template fetch<kThreads>(k);
    values().template fetch<kThreads>(v);
  }

  template <int kThreads>
  SLA2_DEVICE void fetch(const Problem& problem, int head, int block) const {
    const Place place{head, block * kKeyRows};
    fetch<kThreads>(place.in(problem.k, problem.shape), place.in(problem.v, problem.shape));
  }

  /// Adds the product of `left` and some of the keys or the values.
  template <Element kElement, class Left>
  static SLA2_DEVICE void add_weighted(Strip<kDim>& out, const Left& left, Tokens tokens) {
    unrolled<kParts>([&](int part) { add_product<kElement>(out, left, tokens, part * kDim / 16); });
  }
};

}  // namespace sla2::kernels::cuda
