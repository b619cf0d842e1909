#pragma once

#include "kernels/cuda/device/strip.h"

// Pooling, the choice of key blocks, and the other forms of that choice which later kernels need.

namespace sla2::kernels::cuda {

template <int kDim>
struct Pool : KernelOf<PoolArguments, 4> {
  /// A lane reads 16 bytes of a token at a time.
  static constexpr int kChannels = 8;
  static constexpr int kLanesPerToken = kDim / kChannels;
  /// So many loads are under way together.
  static constexpr int kRowsAtOnce = 4;
  using Channels = std::array<float, kChannels>;
  using Words = std::array<Word, kChannels / 2>;

  static SLA2_DEVICE Words read(const uint16_t* token) {
    return load_words(item(token, lane() % kLanesPerToken, kChannels));
  }

  static SLA2_DEVICE Channels widen(Element element, Words words) {
    Channels x;
    unrolled<kChannels>([&](int c) { x[c] = unpack(element, words[c / 2])[c % 2]; });
    return x;
  }

  static SLA2_DEVICE void run(const PoolArguments& a) {
    const int blocks = divide_up(a.shape.tokens, a.block_size);
    if (warp_in_grid() >= a.shape.heads * blocks) return;
    const Place place = block_start(warp_in_grid(), blocks, a.block_size);
    const auto rows = place.in(a.x, a.shape);
    const auto combine = [&](float x, float y) { return a.pooling == Pooling::kMagnitude ? Magnitude{}(x, y) : x + y; };

    Channels origin{};
    if (a.pooling == Pooling::kSumFromFirst) {
      origin = widen(a.shape.element, read(Place{place.head, 0}.in(a.x, a.shape)[0]));
    }
    Channels pooled{};
    const int count = rows.count < a.block_size ? rows.count : a.block_size;
    constexpr int kRowsApart = kLanes / kLanesPerToken;
    SLA2_DO_NOT_UNROLL
    for (int first = lane() / kLanesPerToken; first < count; first += kRowsAtOnce * kRowsApart) {
      // Past the end, `first` is read again and not counted.
      const auto is_present = [&](int i) { return first + i * kRowsApart < count; };
      std::array<Words, kRowsAtOnce> words;
      unrolled<kRowsAtOnce>([&](int i) { words[i] = read(rows[is_present(i) ? first + i * kRowsApart : first]); });
      unrolled<kRowsAtOnce>([&](int i) {
        const Channels x = widen(a.shape.element, words[i]);
        unrolled<kChannels>([&](int c) { pooled[c] = combine(pooled[c], is_present(i) ? x[c] - origin[c] : 0); });
      });
    }
    unrolled<kChannels>([&](int c) { pooled[c] = over_lanes<kLanesPerToken, kLanes>(pooled[c], combine); });
    if (lane() >= kLanesPerToken) return;
    float* out = item(item(a.pooled, warp_in_grid(), kDim), lane(), kChannels);
    unrolled<kChannels>([&](int c) { store_number(out + c, pooled[c]); });
  }
};

/// Finds a bound below the kept scores, bit by bit, and then lists in ascending order the blocks that reach it.
struct SelectTop : KernelOf<SelectArguments, 4> {
  /// Orders as the score does. Unlike the float it orders NaN too, and the two zeros are one. It is never 0.
  static SLA2_DEVICE Word rank(float score) {
    const Word magnitude = to_bits(score) & ~kSignBit;
    return (to_bits(score) & kSignBit) == 0 ? kSignBit + magnitude : kSignBit - magnitude;
  }

  static SLA2_DEVICE int count_above(const float* scores, int count, Word bound) {
    Word above = 0;
    for (int block = lane(); block < count; block += kLanes) above += rank(load_number(scores + block)) > bound ? 1 : 0;
    SLA2_UNROLL
    for (int mask = 1; mask < kLanes; mask *= 2) above += shuffle_xor(above, mask);
    return static_cast<int>(above);
  }

  static SLA2_DEVICE void run(const SelectArguments& a) {
    if (warp_in_grid() >= a.shape.heads * a.shape.query_blocks) return;
    const int count = a.shape.key_blocks;
    const float* scores = item(a.scores, warp_in_grid(), count);
    Word lowest = 0;
    SLA2_DO_NOT_UNROLL
    for (Word bit = kSignBit; bit != 0; bit /= 2) {
      const int reaching = count_above(scores, count, (lowest | bit) - 1);
      if (reaching >= a.keep) lowest |= bit;
      if (reaching == a.keep) break;
    }

    int ties_wanted = a.keep - count_above(scores, count, lowest);
    int32_t* kept = item(a.kept, warp_in_grid(), a.keep);
    for (int first = 0; first < count; first += kLanes) {
      const int block = first + lane();
      const Word own = block < count ? rank(load_number(scores + block)) : 0;
      const Word ties = ballot(own == lowest);
      const bool chosen = own > lowest || (own == lowest && votes_before(ties) < ties_wanted);
      const Word all_chosen = ballot(chosen);
      if (chosen) store_number(kept + votes_before(all_chosen), block);
      kept += count_ones(all_chosen);
      ties_wanted -= count_ones(ties);
    }
  }
};

/// Turns the lists into a mask. The host cannot read them without waiting for the GPU, so this also checks them, before
/// any other kernel follows them.
struct MarkKept : KernelOf<MarkArguments, 4> {
  static SLA2_DEVICE const char* mark(List list, Index width, int key_blocks, uint8_t* marks) {
    if (list.count < 1 || list.count > width) return "the routing's counts must be from 1 to the width of its lists";
    for (int i = 0; i < list.count; ++i) {
      const int block = list[i];
      if (block < 0 || block >= key_blocks) return "the routing names a key block that does not exist";
      if (load_number(marks + block) != 0) return "the routing names a key block twice for one query block";
      store_number(marks + block, 1);
    }
    return nullptr;
  }

  static SLA2_DEVICE void run(const MarkArguments& a) {
    const int row = block_index() * kThreads + thread_index();
    if (row >= a.shape.heads * a.shape.query_blocks) return;
    const int key_blocks = a.shape.key_blocks;
    const char* fault = mark(list_at(a.kept, row), a.kept.width, key_blocks, item(a.marks, row, key_blocks));
    if (fault != nullptr) fail(fault);
  }
};

/// Lists the query blocks that keep each key block. They are in ascending order, which fixes the order of its sums.
struct ListKeepers : KernelOf<KeeperArguments, 4> {
  static SLA2_DEVICE void run(const KeeperArguments& a) {
    const Shape& shape = a.shape;
    if (warp_in_grid() >= shape.heads * shape.key_blocks) return;
    const Index head = warp_in_grid() / shape.key_blocks;
    const uint8_t* column =
        item(a.marks, head * shape.query_blocks, shape.key_blocks) + warp_in_grid() % shape.key_blocks;
    int32_t* keepers = item(a.keepers, warp_in_grid(), shape.query_blocks);
    int count = 0;
    for (int first = 0; first < shape.query_blocks; first += kLanes) {
      const int block = first + lane();
      const bool keeps = block < shape.query_blocks && load_number(item(column, block, shape.key_blocks)) != 0;
      const Word votes = ballot(keeps);
      if (keeps) store_number(keepers + count + votes_before(votes), block);
      count += count_ones(votes);
    }
    if (lane() == 0) store_number(a.counts + warp_in_grid(), count);
  }
};

}  // namespace sla2::kernels::cuda
