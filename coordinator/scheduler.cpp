#include "coordinator/scheduler.h"

#include <fmt/core.h>

#include <algorithm>
#include <deque>
#include <map>
#include <set>
#include <tuple>
#include <utility>

#include "base/wording.h"

namespace sla2::coordinator {
namespace {

using Reason = Wait::Reason;

/// The slots of either the workers that are set aside, or the others.
class Slots {
 public:
  Slots(const std::vector<Snapshot::Worker>& workers, bool set_aside) : workers_(workers) {
    for (int index = 0; index < std::ssize(workers); ++index) {
      const Snapshot::Worker& worker = workers[index];
      if (worker.set_aside != set_aside) continue;
      all_ += worker.slots;
      (worker.silent ? coming_ : free_) += std::ssize(worker.free);
      if (!worker.silent && !worker.free.empty()) by_count_.emplace(worker.free.size(), index);
    }
  }

  int all() const { return all_; }
  /// These two leave out what earlier tasks have claimed.
  int free() const { return free_; }
  int free_or_coming() const { return free_ + coming_; }

  void expect(int count) { coming_ += count; }

  /// Keeps up to this many slots from later tasks, the free ones first. Returns how many were lacking.
  int claim(int count) {
    for (int* source : {&free_, &coming_}) {
      const int claimed = std::min(count, *source);
      *source -= claimed;
      count -= claimed;
    }
    return count;
  }

  /// Takes the tightest worker that holds the rest of the gang, and while none does, all of the roomiest.
  void fill(Placement& seats, int ranks, int shunned) {
    const auto found =
        shunned < 0 ? by_count_.end() : std::ranges::find(by_count_, shunned, &std::pair<int, int>::second);
    decltype(by_count_)::node_type passed_over;
    if (found != by_count_.end() && free_ - found->first >= ranks) passed_over = by_count_.extract(found);
    while (std::ssize(seats) < ranks && free_ > 0) {
      const int wanted = std::min({ranks - static_cast<int>(seats.size()), by_count_.rbegin()->first, free_});
      const auto [count, worker] = by_count_.extract(by_count_.lower_bound({wanted, 0})).value();
      const std::vector<int>& free = workers_[worker].free;
      for (int i = 0; i < wanted; ++i) seats.push_back({worker, free[free.size() - count + i]});
      if (count > wanted) by_count_.emplace(count - wanted, worker);
      free_ -= wanted;
    }
    by_count_.insert(std::move(passed_over));
  }

 private:
  const std::vector<Snapshot::Worker>& workers_;
  int all_ = 0;
  int free_ = 0;
  int coming_ = 0;
  /// (slots left, worker)
  std::set<std::pair<int, int>> by_count_;
};

/// Whether an attempt of the task's priority has slots that the task may take back.
bool is_loan(const Snapshot::Attempt& attempt, const Snapshot::Task& task) {
  if (attempt.started_at < task.waiting_since) return false;
  return attempt.owner == task.owner ? attempt.standing > task.standing : attempt.lender == task.standing.sequence;
}

/// The attempts that run, and that no task has preempted yet.
class Victims {
 public:
  explicit Victims(const std::vector<Snapshot::Attempt>& attempts) : attempts_(attempts), taken_(attempts.size()) {
    for (int index = 0; index < std::ssize(attempts); ++index) {
      if (attempts[index].stopping || attempts[index].slots == 0) continue;
      order_.push_back(index);
      reach_ += attempts[index].slots;
    }
    std::ranges::sort(order_, {}, [&](int index) {
      const Snapshot::Attempt& attempt = attempts[index];
      return std::tuple(attempt.standing.priority, -attempt.started_at.time_since_epoch(), -index);
    });
  }

  /// The attempts whose slots, with `slots` others, give the task its largest gang.
  std::vector<int> choose(const Snapshot::Task& task, int slots) {
    const int hoped_for = gang_within(task, slots + reach_);
    std::vector<int> chosen;
    int gained = 0;
    for (size_t at = first_; at < order_.size() && slots + gained < hoped_for; ++at) {
      const Snapshot::Attempt& attempt = attempts_[order_[at]];
      const bool is_lower = attempt.standing.priority < task.standing.priority;
      if (!is_lower &&
          (attempt.standing.priority > task.standing.priority || attempt.started_at < task.waiting_since)) {
        break;
      }
      if (taken_[order_[at]] || !(is_lower || is_loan(attempt, task))) continue;
      chosen.push_back(order_[at]);
      gained += attempt.slots;
    }
    if (slots + gained < hoped_for) reach_ = gained;

    // A large attempt late in the list may make the small ones before it needless.
    int surplus = slots + gained - gang_within(task, slots + gained);
    std::vector<int> needed;
    std::ranges::reverse(chosen);
    for (const int index : chosen) {
      if (attempts_[index].slots > surplus) {
        needed.push_back(index);
      } else {
        surplus -= attempts_[index].slots;
      }
    }
    return needed;
  }

  int slots_of(const std::vector<int>& chosen) const {
    int slots = 0;
    for (const int index : chosen) slots += attempts_[index].slots;
    return slots;
  }

  void take(const std::vector<int>& chosen) {
    for (const int index : chosen) taken_[index] = true;
    reach_ = std::max(0, reach_ - slots_of(chosen));
    while (first_ < order_.size() && taken_[order_[first_]]) ++first_;
  }

 private:
  const std::vector<Snapshot::Attempt>& attempts_;
  /// The lowest priority first, and within it the youngest.
  std::vector<int> order_;
  std::vector<bool> taken_;
  size_t first_ = 0;
  /// No task hopes for more slots than one ahead of it could find. This keeps a pass linear in a long queue.
  int reach_ = 0;
};

/// By owner, what their attempts leave of their quota.
std::vector<int> quotas_left(const Snapshot& snapshot) {
  std::vector<int> left;
  left.reserve(snapshot.owners.size());
  for (const Snapshot::Owner& owner : snapshot.owners) left.push_back(owner.quota);
  for (const Snapshot::Attempt& attempt : snapshot.attempts) left[attempt.owner] -= attempt.ranks;
  return left;
}

/// The slots that a task has got, or is in line for.
int slots_due(const Snapshot::Task& task, const Decision& decision) {
  const auto* wait = std::get_if<Wait>(&decision);
  if (wait == nullptr) return std::ssize(std::get<Placement>(decision));
  if (wait->reason == Reason::kTooLarge || wait->reason == Reason::kBeyondQuota) return 0;
  return wait->reason == Reason::kSlotsComing || wait->reason == Reason::kRegrouping ? wait->count : task.fewest;
}

bool lacks_slots(const Wait& wait) { return wait.reason == Reason::kSlotsBusy || wait.reason == Reason::kQueued; }

/// The order in which the tasks of one priority are decided. It goes by their indexes in the queue.
class Turns {
 public:
  Turns(const Snapshot& snapshot, int begin, int end) : snapshot_(snapshot) {
    for (int index = begin; index < end; ++index) lines_[snapshot.queue[index].owner].tasks.push_back(index);
    for (const Snapshot::Attempt& attempt : snapshot.attempts) {
      const auto found = lines_.find(attempt.owner);
      if (found == lines_.end() || attempt.standing.priority != snapshot.queue[begin].standing.priority) continue;
      Line& line = found->second;
      (is_loan(attempt, snapshot.queue[line.tasks.front()]) ? line.borrowed : line.share) += attempt.ranks;
    }
    for (const auto& [owner, line] : lines_) offer(line);
  }

  bool is_over() const { return heads_.empty(); }
  int next() const { return std::get<3>(*heads_.begin()); }

  /// The next task has had its turn, which added these slots to its owner's share.
  void advance(int slots) {
    Line& line = lines_.at(snapshot_.queue[next()].owner);
    heads_.erase(heads_.begin());
    line.tasks.pop_front();
    line.share += slots + std::exchange(line.borrowed, 0);
    offer(line);
  }

 private:
  struct Line {
    std::deque<int> tasks;
    int64_t share = 0;
    /// Held by the owner's tasks that overtook the first. They do not count against it, or it might never be next.
    int64_t borrowed = 0;
  };

  void offer(const Line& line) {
    if (line.tasks.empty()) return;
    const Snapshot::Task& task = snapshot_.queue[line.tasks.front()];
    // Otherwise the slots that a task has taken back could go to their borrower again, who then holds none.
    heads_.emplace(!task.has_lent, line.share, snapshot_.owners[task.owner].recent_use, line.tasks.front());
  }

  const Snapshot& snapshot_;
  /// By owner.
  std::map<int, Line> lines_;
  std::set<std::tuple<bool, int64_t, double, int>> heads_;
};

class Pass {
 public:
  Pass(const Snapshot& snapshot, Time now)
      : snapshot_(snapshot),
        now_(now),
        sound_(snapshot.workers, false),
        aside_(snapshot.workers, true),
        victims_(snapshot.attempts),
        quotas_left_(quotas_left(snapshot)) {
    for (const Snapshot::Attempt& attempt : snapshot.attempts) sound_.expect(attempt.stopping ? attempt.slots : 0);
  }

  /// For the tasks from `begin` to `end`, which are all that have their priority.
  void decide_priority(int begin, int end, std::vector<Decision>& decisions) {
    Wait* lender = nullptr;
    for (Turns turns(snapshot_, begin, end); !turns.is_over();) {
      const int index = turns.next();
      const Snapshot::Task& task = snapshot_.queue[index];
      Wait* wait = std::get_if<Wait>(&(decisions[index] = decide(task)));
      if (wait == nullptr && lender != nullptr) lender->borrowers.push_back(index);
      if (wait != nullptr && lender == nullptr && lacks_slots(*wait)) lender = wait;
      // A quota is not lent, or a stream of small tasks could keep a large one from ever fitting it.
      const int due = slots_due(task, decisions[index]);
      quotas_left_[task.owner] = std::max(0, quotas_left_[task.owner] - due);
      turns.advance(due);
    }
  }

 private:
  Decision decide(Snapshot::Task task) {
    const int quota = snapshot_.owners[task.owner].quota;
    if (gang_within(task, quota) == 0) return Wait{Reason::kBeyondQuota, quota};
    const int all = sound_.all() + aside_.all();
    if (gang_within(task, all) == 0) return Wait{Reason::kTooLarge, all};
    task.most = gang_within(task, quotas_left_[task.owner]);
    if (task.most == 0) return Wait{Reason::kQuotaBusy, quota};

    const bool needs_all_workers = gang_within(task, sound_.all()) == 0;
    const int free = sound_.free() + (needs_all_workers ? aside_.free() : 0);
    const int in_sight = sound_.free_or_coming() + (needs_all_workers ? aside_.free_or_coming() : 0);
    if (task.ready_at > now_) return claim(gang_within(task, in_sight), {Reason::kBackOff});

    std::vector<int> preempted = victims_.choose(task, in_sight);
    const int size = gang_within(task, in_sight + victims_.slots_of(preempted));
    if (size == 0) {
      // Nothing on a worker that is set aside is preempted, so its slots are not lent.
      if (needs_all_workers) aside_.claim(task.fewest);
      const int ahead = lacking_++;
      return ahead == 0 ? Wait{Reason::kSlotsBusy, free} : Wait{Reason::kQueued, ahead};
    }
    if (size < gang_within(task, task.most) && now_ < task.insists_until) {
      return claim(gang_within(task, in_sight), {Reason::kRegrouping, size});
    }
    if (size > free) {
      victims_.take(preempted);
      sound_.expect(victims_.slots_of(preempted));
      return claim(size, {Reason::kSlotsComing, size, std::move(preempted)});
    }
    Placement seats;
    sound_.fill(seats, size, task.shunned);
    aside_.fill(seats, size, task.shunned);
    return seats;
  }

  Wait claim(int slots, Wait wait) {
    aside_.claim(sound_.claim(slots));
    return wait;
  }

  const Snapshot& snapshot_;
  Time now_;
  Slots sound_;
  Slots aside_;
  Victims victims_;
  std::vector<int> quotas_left_;
  int lacking_ = 0;
};

}  // namespace

std::vector<Decision> schedule(const Snapshot& snapshot, Time now) {
  Pass pass(snapshot, now);
  const std::vector<Snapshot::Task>& queue = snapshot.queue;
  std::vector<Decision> decisions(queue.size());
  for (int begin = 0, end = 0; begin < std::ssize(queue); begin = end) {
    while (end < std::ssize(queue) && queue[end].standing.priority == queue[begin].standing.priority) ++end;
    pass.decide_priority(begin, end, decisions);
  }
  return decisions;
}

int spare_slots(const Snapshot& snapshot, const std::vector<Decision>& decisions) {
  int spare = Slots(snapshot.workers, false).free();
  for (const Decision& decision : decisions) {
    if (const auto* seats = std::get_if<Placement>(&decision)) {
      spare -= std::ssize(*seats);
      continue;
    }
    const Reason reason = std::get<Wait>(decision).reason;
    if (reason != Reason::kTooLarge && reason != Reason::kBeyondQuota && reason != Reason::kQuotaBusy) return 0;
  }
  return std::max(spare, 0);
}

std::vector<int> spare_quotas(const Snapshot& snapshot, const std::vector<Decision>& decisions) {
  std::vector<int> spare = quotas_left(snapshot);
  for (size_t index = 0; index < decisions.size(); ++index) {
    spare[snapshot.queue[index].owner] -= slots_due(snapshot.queue[index], decisions[index]);
  }
  for (int& slots : spare) slots = std::max(slots, 0);
  return spare;
}

int gang_within(const Snapshot::Task& task, int slots) {
  const int size = std::min(slots, task.most) / task.multiple * task.multiple;
  return size >= task.fewest ? size : 0;
}

std::string explain(const Wait& wait, const Snapshot::Task& task, std::string_view slot) {
  switch (wait.reason) {
    case Reason::kTooLarge:
      if (wait.count == 0) return fmt::format("needs {}, and no worker offers one", counted(task.fewest, slot));
      return fmt::format("needs {}, but the workers have only {} in all", counted(task.fewest, slot), wait.count);
    case Reason::kBeyondQuota:
      return fmt::format("needs {}, but its owner's quota is {}", counted(task.fewest, slot), wait.count);
    case Reason::kQuotaBusy:
      return fmt::format("needs {}, and its owner's other tasks leave too little of their quota of {}",
                         counted(task.fewest, slot), wait.count);
    case Reason::kBackOff:
      return "pauses before its next attempt";
    case Reason::kRegrouping:
      return fmt::format("hopes to get its {} back, and otherwise goes on with {}", counted(task.most, slot),
                         wait.count);
    case Reason::kSlotsComing:
      return fmt::format("gets {} as soon as other tasks have stopped or workers have answered",
                         counted(wait.count, slot));
    case Reason::kSlotsBusy:
      return fmt::format("needs {}, with {} free; it is next", counted(task.fewest, slot), wait.count);
    case Reason::kQueued:
      break;
  }
  return fmt::format("needs {}, behind {}", counted(task.fewest, slot), counted(wait.count, "other task"));
}

}  // namespace sla2::coordinator
