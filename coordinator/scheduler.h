#pragma once

#include <compare>
#include <cstdint>
#include <limits>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "base/clock.h"

namespace sla2::coordinator {

/// A job's place among those of its owner. The least goes first.
struct Standing {
  int priority = 0;
  /// Rises with each submission.
  int64_t sequence = 0;

  bool operator==(const Standing&) const = default;
  std::strong_ordering operator<=>(const Standing& other) const {
    return priority != other.priority ? other.priority <=> priority : sequence <=> other.sequence;
  }
};

/// All that the scheduler knows of the slots of one kind of device, and of the tasks that want them.
struct Snapshot {
  struct Worker {
    int slots = 0;
    /// The slots that no attempt holds, in rising order.
    std::vector<int> free;
    /// It has not been heard lately, so its free slots are expected back but not given out.
    bool silent = false;
    /// It serves only the tasks that are too large for the other workers.
    bool set_aside = false;
  };

  /// A task whose earlier tasks have finished.
  struct Task {
    /// The gang is a multiple of `multiple` within these bounds.
    int fewest = 1;
    int most = fewest;
    int multiple = 1;
    Standing standing;
    Time waiting_since;
    /// The end of its back-off.
    Time ready_at;
    /// Until then it takes no fewer than `most` ranks.
    Time insists_until;
    /// The index of a worker to pass over if the others have room, or -1.
    int shunned = -1;
    /// An index into the owners, as in an attempt.
    int owner = 0;
    /// It has had borrowers while it waits.
    bool has_lent = false;
  };

  struct Attempt {
    /// Those of its slots that would be free for all tasks if it ended.
    int slots = 1;
    Standing standing;
    Time started_at;
    bool stopping = false;
    int owner = 0;
    /// All of its slots.
    int ranks = slots;
    /// The sequence of the job among whose borrowers it started, or 0.
    int64_t lender = 0;
  };

  struct Owner {
    /// The most slots that their attempts may hold.
    int quota = std::numeric_limits<int>::max();
    /// What their ended attempts have held lately, in any unit.
    double recent_use = 0;
  };

  /// The workers that take new ranks.
  std::vector<Worker> workers;
  /// In the order of their standing.
  std::vector<Task> queue;
  std::vector<Attempt> attempts;
  std::vector<Owner> owners = std::vector<Owner>(1);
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
    /// It needs more slots than the workers have in all, which is `count`.
    kTooLarge,
    /// It needs more slots than its owner's quota, which is `count`.
    kBeyondQuota,
    /// Its owner's attempts and earlier tasks leave too little of their quota, which is `count`.
    kQuotaBusy,
    /// Its back-off has not ended.
    kBackOff,
    /// It could start with `count` ranks, but hopes for as many as it had.
    kRegrouping,
    /// Its `count` slots are free, or about to be.
    kSlotsComing,
    /// It is next, and `count` slots are free.
    kSlotsBusy,
    /// There are `count` tasks ahead of it that lack slots too.
    kQueued,
  };

  Reason reason = Reason::kQueued;
  int count = 0;
  /// Indexes into the snapshot's attempts: those that are to save and stop for this task.
  std::vector<int> preempted;
  /// Indexes into the queue: the tasks of its priority that start on slots which it waits for.
  std::vector<int> borrowers;

  bool operator==(const Wait&) const = default;
};

using Decision = std::variant<Placement, Wait>;

/// One decision for each task of the queue. A gang gets all of its slots or none, on as few workers as possible.
///
/// Within a priority, each owner's tasks go in their order. The next turn is that of the owner who holds the fewest
/// slots, and of equals, who has used the least. A task that has lent its slots goes before those of other owners.
///
/// Run times are unknown, so backfill is a loan: while a task cannot start, later ones take the idle slots, and they
/// are preempted as soon as that lets it start. Attempts of a lower priority are preempted on the same condition.
std::vector<Decision> schedule(const Snapshot& snapshot, Time now);

/// The free slots that are left after these decisions and that no task waits for.
int spare_slots(const Snapshot& snapshot, const std::vector<Decision>& decisions);

/// For each owner, the slots by which their attempts may grow after these decisions.
std::vector<int> spare_quotas(const Snapshot& snapshot, const std::vector<Decision>& decisions);

/// The largest gang that fits in this many slots, or 0.
int gang_within(const Snapshot::Task& task, int slots);

/// Why a task waits, for its user. `slot` is what the slots are called.
std::string explain(const Wait& wait, const Snapshot::Task& task, std::string_view slot);

}  // namespace sla2::coordinator
