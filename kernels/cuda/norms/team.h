#pragma once

#include "kernels/cuda/device/numbers.h"
#include "kernels/cuda/norms/launch.h"

// How threads share a row. Member m of a team of t has pairs m, m + t, m + 2 t and so on, so a warp's accesses are
// adjacent.

namespace sla2::kernels::cuda::norms {

/// A member's channels of one row, and the same in 16 bits.
using Channels = std::array<float, 2 * kMemberPairs>;
using PackedChannels = std::array<Word, kMemberPairs>;

template <int kCount = 2 * kMemberPairs, class Body>
SLA2_DEVICE void for_each(const Body& body) {
  SLA2_UNROLL
  for (int i = 0; i < kCount; ++i) body(i);
}

SLA2_DEVICE Pair pair_of(const Channels& x, size_t i) { return {x[2 * i], x[2 * i + 1]}; }

SLA2_DEVICE void set_pair(Channels& x, size_t i, Pair pair) {
  x[2 * i] = pair[0];
  x[2 * i + 1] = pair[1];
}

SLA2_DEVICE Channels unpacked(Element element, const PackedChannels& words) {
  Channels x;
  for_each<kMemberPairs>([&](int i) { set_pair(x, i, unpack(element, words[i])); });
  return x;
}

/// Where a member's channels lie in an array of rows. Those that it lacks read as zero, as does a null array.
struct Slice {
  Index first;
  int step;
  int count;  ///< of pairs

  SLA2_DEVICE bool has(int channel) const { return channel / 2 < count; }
  SLA2_DEVICE Index offset(int pair) const { return first + static_cast<Index>(pair * step); }

  SLA2_DEVICE Channels load(const float* rows) const {
    Channels x;
    for_each<kMemberPairs>(
        [&](int i) { set_pair(x, i, rows != nullptr && i < count ? load_pair(rows + offset(i)) : Pair{}); });
    return x;
  }

  SLA2_DEVICE PackedChannels load(const uint16_t* rows) const {
    PackedChannels x;
    for_each<kMemberPairs>([&](int i) { x[i] = rows != nullptr && i < count ? load_word(rows + offset(i)) : 0; });
    return x;
  }

  SLA2_DEVICE void store(float* rows, const Channels& x) const {
    if (rows == nullptr) return;
    for_each<kMemberPairs>([&](int i) {
      if (i < count) store_pair(rows + offset(i), pair_of(x, i));
    });
  }

  SLA2_DEVICE void store(uint16_t* rows, Element element, const Channels& x) const {
    if (rows == nullptr) return;
    for_each<kMemberPairs>([&](int i) {
      const Pair pair = pair_of(x, i);
      if (i < count) store_word(rows + offset(i), pack(element, pair[0], pair[1]));
    });
  }
};

/// The threads that work on a run of kRows rows, as one of them sees it. A run may reach past the last token, and a
/// warp past the last run. Such rows have empty slices, and still take part in means().
template <int kRows>
class Team {
 public:
  static constexpr int kStageBytes = kLargestTeam / kLanes * sizeof(Pair);
  static constexpr int kSharedBytes = 2 * kStageBytes;

  SLA2_DEVICE explicit Team(const RowShape& shape)
      : shape_(shape),
        member_(thread_index() % shape.team),
        run_(block_index() * (thread_count() / shape.team) + thread_index() / shape.team),
        sample_(run_ / runs()),
        first_token_(run_ % runs() * kRows),
        count_(sample_ < shape.samples ? (shape.pairs - member_ + shape.team - 1) / shape.team : 0) {}

  SLA2_DEVICE int member() const { return member_; }
  SLA2_DEVICE int sample() const { return sample_; }
  SLA2_DEVICE int token(int row) const { return first_token_ + row; }
  /// Among the rows of all samples.
  SLA2_DEVICE Index index(int row) const { return Index{sample_} * shape_.tokens + token(row); }

  SLA2_DEVICE Slice of_row(int row) const { return slice(index(row), token(row) < shape_.tokens ? count_ : 0); }
  SLA2_DEVICE Slice of_vector() const { return slice(sample_, count_); }
  SLA2_DEVICE Slice of_weight() const { return slice(0, count_); }
  SLA2_DEVICE Slice of_partial_sum() const { return slice(run_, count_); }

  /// From each member's sums over its channels, the means over the row. All members get the same bits.
  template <size_t kCount>
  SLA2_DEVICE std::array<float, kCount> means(std::array<float, kCount> x) {
    static_assert(kCount * sizeof(float) <= sizeof(Pair));
    for_each<5>([&](int level) {
      const int distance = static_cast<int>(1U << static_cast<unsigned>(level));
      if (distance >= shape_.team) return;
      for_each<kCount>([&](int i) { x[i] += from_bits(shuffle_xor(to_bits(x[i]), distance)); });
    });
    if (shape_.team > kLanes) {
      const auto place = [&](int warp, int i) { return stage_ + 8 * warp + 4 * i; };
      if (member_ % kLanes == 0) for_each<kCount>([&](int i) { store_shared(place(member_ / kLanes, i), x[i]); });
      barrier();
      x = {};
      SLA2_DO_NOT_UNROLL
      for (int warp = 0; warp < shape_.team / kLanes; ++warp) {
        for_each<kCount>([&](int i) { x[i] += load_shared(place(warp, i)); });
      }
      // The next call's barrier then comes between these reads and the next writes to this stage.
      stage_ = kStageBytes - stage_;
    }
    for_each<kCount>([&](int i) { x[i] /= static_cast<float>(2 * shape_.pairs); });
    return x;
  }

  SLA2_DEVICE float mean(float sum) { return means<1>({sum})[0]; }

 private:
  SLA2_DEVICE int runs() const { return (shape_.tokens + kRows - 1) / kRows; }
  SLA2_DEVICE Slice slice(Index row, int count) const {
    return {2 * (row * shape_.pairs + member_), 2 * shape_.team, count};
  }

  RowShape shape_;
  int member_;
  int run_;
  int sample_;
  int first_token_;
  int count_;
  Shared stage_ = 0;
};

SLA2_DEVICE float dot(const Channels& a, const Channels& b) {
  float sum = 0;
  for_each([&](int c) { sum += a[c] * b[c]; });
  return sum;
}

SLA2_DEVICE float total(const Channels& x) {
  float sum = 0;
  for_each([&](int c) { sum += x[c]; });
  return sum;
}

/// What the kernels have in common. Partial sums take many registers.
template <class ItsArguments, bool kSums>
struct RowKernel {
  using Arguments = ItsArguments;
  static constexpr int kRows = kSums ? kSummedRows : 1;
  static constexpr int kThreads = kLargestTeam;
  static constexpr int kSharedBytes = Team<kRows>::kSharedBytes;
  static constexpr int kResidentBlocks = kSums ? 1 : 2;
};

}  // namespace sla2::kernels::cuda::norms
