#pragma once

#include <string>
#include <variant>
#include <vector>

#include "coordinator/shared/clock.h"

namespace sla2::coordinator {

/// All that the scheduler knows.
struct Snapshot {
  struct Worker {
    int slots = 0;
    /// The slots that no attempt holds, in rising order.
    std::vector<int> free;
  };

  /// A task whose earlier tasks have finished.
  struct Task {
    int ranks = 1;
    /// The end of its back-off.
    Time ready_at;
  };

  /// The workers that take new ranks.
  std::vector<Worker> workers;
  /// The most deserving first.
  std::vector<Task> queue;
};

struct Seat {
  /// An index into the snapshot's workers.
  int worker = 0;
  int slot = 0;

  auto operator<=>(const Seat&) const = default;
};

/// A seat for each rank of a gang.
using Placement = std::vector<Seat>;

struct Wait {
  enum class Reason {
    /// It needs more slots than the workers have in all.
    kTooLarge,
    /// Its back-off has not ended. Slots are kept for it.
    kBackOff,
    /// It is next, and gets the slots that fall free.
    kSlotsBusy,
    /// An earlier task is next.
    kQueued,
  };

  Reason reason = Reason::kQueued;
  /// All slots for kTooLarge, and the free ones for kSlotsBusy.
  int slots = 0;

  bool operator==(const Wait&) const = default;
};

using Decision = std::variant<Placement, Wait>;

/// One decision for each task of the queue. A gang gets all of its slots or none, on as few workers as possible.
/// No task takes a slot that an earlier one needs, unless the earlier one could not run on idle workers either.
std::vector<Decision> schedule(const Snapshot& snapshot, Time now);

/// Why a task of this many ranks waits, for its user.
std::string explain(const Wait& wait, int ranks);

}  // namespace sla2::coordinator
