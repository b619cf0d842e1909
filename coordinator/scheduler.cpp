#include "coordinator/scheduler.h"

#include <fmt/core.h>

#include <set>

#include "coordinator/shared/wording.h"

namespace sla2::coordinator {
namespace {

/// Hands out the free slots of a snapshot.
class FreeSlots {
 public:
  explicit FreeSlots(const std::vector<Snapshot::Worker>& workers) : workers_(workers) {
    for (int worker = 0; worker < std::ssize(workers); ++worker) {
      if (!workers[worker].free.empty()) by_count_.emplace(workers[worker].free.size(), worker);
    }
  }

  /// Takes the tightest worker that holds the rest of the gang, and while none does, all of the roomiest.
  Placement take(int ranks) {
    Placement seats;
    while (std::ssize(seats) < ranks) {
      const int wanted = std::min<int>(ranks - std::ssize(seats), by_count_.rbegin()->first);
      const auto [count, worker] = by_count_.extract(by_count_.lower_bound({wanted, 0})).value();
      const std::vector<int>& free = workers_[worker].free;
      for (int i = 0; i < wanted; ++i) seats.push_back({worker, free[free.size() - count + i]});
      if (count > wanted) by_count_.emplace(count - wanted, worker);
    }
    return seats;
  }

 private:
  const std::vector<Snapshot::Worker>& workers_;
  /// (slots left, worker)
  std::set<std::pair<int, int>> by_count_;
};

}  // namespace

std::vector<Decision> schedule(const Snapshot& snapshot, Time now) {
  int all = 0;
  int unclaimed = 0;
  for (const Snapshot::Worker& worker : snapshot.workers) {
    all += worker.slots;
    unclaimed += std::ssize(worker.free);
  }

  FreeSlots slots(snapshot.workers);
  bool blocked = false;
  std::vector<Decision> decisions;
  decisions.reserve(snapshot.queue.size());
  for (const Snapshot::Task& task : snapshot.queue) {
    if (task.ranks > all) {
      decisions.emplace_back(Wait{Wait::Reason::kTooLarge, all});
      continue;
    }
    const bool fits = task.ranks <= unclaimed;
    if (task.ready_at > now) {
      decisions.emplace_back(Wait{Wait::Reason::kBackOff});
    } else if (fits) {
      decisions.emplace_back(slots.take(task.ranks));
    } else {
      decisions.emplace_back(blocked ? Wait{Wait::Reason::kQueued} : Wait{Wait::Reason::kSlotsBusy, unclaimed});
    }
    // A task that waits claims its slots too. Run times are unknown, so a slot that was lent might never come back.
    unclaimed = fits ? unclaimed - task.ranks : 0;
    blocked = blocked || !fits;
  }
  return decisions;
}

std::string explain(const Wait& wait, int ranks) {
  switch (wait.reason) {
    case Wait::Reason::kTooLarge:
      if (wait.slots == 0) return "no worker is available";
      return fmt::format("needs {}, but the workers have only {} in all", counted(ranks, "slot"), wait.slots);
    case Wait::Reason::kBackOff:
      return "pauses before its next attempt";
    case Wait::Reason::kSlotsBusy:
      return fmt::format("needs {}, with {} free; it is next", counted(ranks, "slot"), wait.slots);
    case Wait::Reason::kQueued:
      break;
  }
  return "an earlier task waits for slots";
}

}  // namespace sla2::coordinator
