#pragma once

#include "kernels/cpu/steps.h"

// The integer side of routing, which gains nothing from vectors. Memory comes from the team's current scope.

namespace sla2::kernels::cpu {

/// List i is entries[starts[i]] up to entries[starts[i + 1]].
struct Lists {
  Index size;
  const Index* starts;
  const int32_t* entries;
};

/// For each query block, the key blocks that it keeps.
Lists kept_lists(Team& team, const Head& head);

/// For each key block, the query blocks that keep it, in ascending order.
Lists keeper_lists(Team& team, const Head& head);

/// Lets the query blocks that keep a key block add to its gradients one at a time and in ascending order, so that
/// the sums do not depend on the threads.
class Turns {
 public:
  Turns(Team& team, const Lists& keepers);

  void wait(Index key_block, Index query_block) const;
  void pass(Index key_block) const;

 private:
  const int32_t* entries_;
  Index* places_;  ///< for each key block, the place in entries_ of the query block whose turn it is
};

}  // namespace sla2::kernels::cpu
