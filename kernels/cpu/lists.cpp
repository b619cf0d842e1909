#include "kernels/cpu/lists.h"

#include <algorithm>
#include <atomic>
#include <numeric>
#include <span>
#include <thread>

#include "kernels/blocks.h"
#include "kernels/cpu/team.h"

namespace sla2::kernels::cpu {
namespace {

std::span<const int32_t> kept_by(const Head& head, Index query_block) {
  return {head.kept + query_block * head.width, static_cast<size_t>(head.counts[query_block])};
}

}  // namespace

Lists kept_lists(Team& team, const Head& head) {
  const Index size = query_blocks(head.tokens);
  auto* starts = team.take<Index>(size + 1);
  auto* entries = team.take<int32_t>(size * head.width);
  starts[0] = 0;
  for (Index block = 0; block < size; ++block) {
    starts[block + 1] = std::ranges::copy(kept_by(head, block), entries + starts[block]).out - entries;
  }
  return {size, starts, entries};
}

Lists keeper_lists(Team& team, const Head& head) {
  const Index size = key_blocks(head.keys);
  const Index rows = query_blocks(head.tokens);
  auto* starts = team.take<Index>(size + 1);
  auto* entries = team.take<int32_t>(rows * head.width);
  // A counting sort: each list is filled from its end, which leaves `starts` at its start.
  std::fill_n(starts, size + 1, 0);
  for (Index row = 0; row < rows; ++row) {
    for (const int32_t block : kept_by(head, row)) ++starts[block];
  }
  std::partial_sum(starts, starts + size + 1, starts);
  for (Index row = rows - 1; row >= 0; --row) {
    for (const int32_t block : kept_by(head, row)) entries[--starts[block]] = static_cast<int32_t>(row);
  }
  return {size, starts, entries};
}

Turns::Turns(Team& team, const Lists& keepers) : entries_(keepers.entries), places_(team.take<Index>(keepers.size)) {
  std::copy_n(keepers.starts, keepers.size, places_);
}

void Turns::wait(Index key_block, Index query_block) const {
  const std::atomic_ref place(places_[key_block]);
  while (entries_[place.load(std::memory_order_acquire)] != query_block) std::this_thread::yield();
}

void Turns::pass(Index key_block) const { std::atomic_ref(places_[key_block]).fetch_add(1, std::memory_order_release); }

}  // namespace sla2::kernels::cpu
