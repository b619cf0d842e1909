#include "coordinator/scheduler.h"

#include <gmock/gmock.h>

#include <algorithm>
#include <numeric>
#include <random>

namespace sla2::coordinator {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using Reason = Wait::Reason;

constexpr Time kNow = Time(1h);

Snapshot::Worker idle(int slots) {
  Snapshot::Worker worker{slots, std::vector<int>(slots)};
  std::iota(worker.free.begin(), worker.free.end(), 0);
  return worker;
}

/// The fifth job's task, which has waited for a minute.
Snapshot::Task waiting(int ranks, int priority = 0) {
  return {.fewest = ranks, .standing = {priority, 5}, .waiting_since = kNow - 1min};
}

/// A later job's attempt.
Snapshot::Attempt running(int slots, Duration age, int priority = 0) { return {slots, {priority, 9}, kNow - age}; }

TEST(Scheduler, TakesTheTightestWorkerThatHoldsTheGang) {
  EXPECT_THAT(schedule({{idle(8), {4, {1, 3}}, idle(1)}, {{2}}}, kNow), ElementsAre(Placement{{1, 1}, {1, 3}}));
}

TEST(Scheduler, SpreadsAGangOverAsFewWorkersAsPossible) {
  EXPECT_THAT(schedule({{idle(1), idle(2), idle(3)}, {{4}}}, kNow),
              ElementsAre(Placement{{2, 0}, {2, 1}, {2, 2}, {0, 0}}));
}

TEST(Scheduler, LendsIdleSlotsWhileAGangCannotStart) {
  EXPECT_THAT(schedule({{{4, {0, 1, 2}}}, {waiting(4), {4}, {1}}, {running(1, 1h)}}, kNow),
              ElementsAre(Wait{Reason::kSlotsBusy, 3, {}, {2}}, Wait{Reason::kQueued, 1}, Placement{{0, 0}}));
}

TEST(Scheduler, TakesLentSlotsBackOnlyWhenThatStartsTheGang) {
  EXPECT_THAT(schedule({{{4, {0}}}, {waiting(4)}, {running(2, 1s), running(1, 1h)}}, kNow),
              ElementsAre(Wait{Reason::kSlotsBusy, 1}));
  EXPECT_THAT(schedule({{{4, {0, 1}}}, {waiting(4), {1}}, {running(2, 1s)}}, kNow),
              ElementsAre(Wait{Reason::kSlotsComing, 4, {0}}, Wait{Reason::kSlotsBusy, 0}));
}

TEST(Scheduler, PreemptsTheLowestPriorityAndNoMoreThanItMust) {
  const std::vector attempts{running(1, 1h, -1), running(1, 1h, -2), running(4, 1h, 0), running(2, 1s, 2)};
  const auto preempted = [&](int ranks) {
    return std::get<Wait>(schedule({{{8, {}}}, {waiting(ranks, 1)}, attempts}, kNow)[0]).preempted;
  };
  EXPECT_THAT(preempted(1), ElementsAre(1));
  EXPECT_THAT(preempted(2), ElementsAre(0, 1));
  EXPECT_THAT(preempted(4), ElementsAre(2));
  EXPECT_THAT(preempted(7), ElementsAre());
}

TEST(Scheduler, WaitsForSlotsThatAreOnTheirWayInsteadOfPreempting) {
  Snapshot::Attempt stopping = running(1, 1h);
  stopping.stopping = true;
  const Snapshot::Worker silent{.slots = 1, .free = {0}, .silent = true};
  EXPECT_THAT(schedule({{{3, {}}, silent}, {waiting(2, 1)}, {stopping, running(2, 1h)}}, kNow),
              ElementsAre(Wait{Reason::kSlotsComing, 2}));
}

TEST(Scheduler, PassesATaskThatCanNeverFit) {
  EXPECT_THAT(schedule({{idle(2)}, {{3}, {1}}}, kNow), ElementsAre(Wait{Reason::kTooLarge, 2}, Placement{{0, 0}}));
}

TEST(Scheduler, KeepsJustItsSlotsForATaskThatBacksOff) {
  const Snapshot snapshot{{idle(3)}, {{.fewest = 2, .ready_at = kNow + 1s}, {1}, {1}}};
  EXPECT_THAT(schedule(snapshot, kNow),
              ElementsAre(Wait{Reason::kBackOff}, Placement{{0, 0}}, Wait{Reason::kSlotsBusy, 0}));
  EXPECT_EQ(schedule(snapshot, kNow + 1s)[0], Decision(Placement{{0, 0}, {0, 1}}));
}

TEST(Scheduler, GivesARangeTheLargestMultipleThatIsThereOnceItStopsInsisting) {
  const Snapshot snapshot{{idle(5)}, {{.fewest = 2, .most = 8, .multiple = 2, .insists_until = kNow + 1s}, {2}}};
  EXPECT_THAT(schedule(snapshot, kNow), ElementsAre(Wait{Reason::kRegrouping, 4}, Wait{Reason::kSlotsBusy, 1}));
  EXPECT_EQ(schedule(snapshot, kNow + 1s)[0], Decision(Placement{{0, 0}, {0, 1}, {0, 2}, {0, 3}}));
}

TEST(Scheduler, PassesOverAShunnedWorkerWhereTheOthersHaveRoom) {
  EXPECT_THAT(schedule({{idle(1), idle(2)}, {{.shunned = 0}, {.fewest = 2, .shunned = 0}}}, kNow),
              ElementsAre(Placement{{1, 0}}, Placement{{0, 0}, {1, 1}}));
}

TEST(Scheduler, UsesAWorkerThatIsSetAsideAsALastResort) {
  const Snapshot::Worker aside{.slots = 2, .free = {0, 1}, .set_aside = true};
  EXPECT_THAT(schedule({{aside, idle(1)}, {{1}, {1}}}, kNow),
              ElementsAre(Placement{{1, 0}}, Wait{Reason::kSlotsBusy, 0}));
  EXPECT_THAT(schedule({{aside, idle(1)}, {{2}}}, kNow), ElementsAre(Placement{{1, 0}, {0, 0}}));
}

Snapshot::Task task_of(int owner, int64_t sequence, int ranks = 1) {
  return {.fewest = ranks, .standing = {0, sequence}, .waiting_since = kNow - 1min, .owner = owner};
}

Snapshot::Attempt attempt_of(int owner, int slots, int64_t lender = 0, int priority = 0) {
  return {.slots = slots, .standing = {priority, 0}, .started_at = kNow - 1s, .owner = owner, .lender = lender};
}

TEST(Scheduler, GivesEachTurnToWhoeverHoldsTheLeastInThatPriority) {
  const std::vector queue{task_of(0, 1), task_of(0, 2), task_of(1, 3), task_of(1, 4), task_of(1, 5)};
  EXPECT_THAT(schedule({{{9, {0, 1, 2}}}, queue, {attempt_of(0, 1), attempt_of(1, 5, 0, 1)}, {{}, {}}}, kNow),
              ElementsAre(Placement{{0, 1}}, Wait{Reason::kSlotsBusy, 0}, Placement{{0, 0}}, Placement{{0, 2}},
                          Wait{Reason::kQueued, 1}));
}

TEST(Scheduler, PrefersOfEqualsWhoeverHasUsedTheLeast) {
  EXPECT_THAT(schedule({{idle(1)}, {task_of(0, 1), task_of(1, 2)}, {}, {{.recent_use = 2}, {.recent_use = 1}}}, kNow),
              ElementsAre(Wait{Reason::kSlotsBusy, 0}, Placement{{0, 0}}));
}

TEST(Scheduler, TakesFromAnotherOwnerOnlyWhatItLent) {
  const auto decision = [](int64_t lender) {
    return schedule({{{2, {0}}}, {task_of(0, 1, 2)}, {attempt_of(1, 1, lender)}, {{}, {}}}, kNow)[0];
  };
  EXPECT_EQ(decision(1), Decision(Wait{Reason::kSlotsComing, 2, {0}}));
  EXPECT_EQ(decision(0), Decision(Wait{Reason::kSlotsBusy, 1}));
  EXPECT_EQ(decision(2), Decision(Wait{Reason::kSlotsBusy, 1}));
}

TEST(Scheduler, KeepsOwnersWithinTheirQuotasAndGivesTheRestToOthers) {
  Snapshot::Task range = task_of(0, 2);
  range.most = 8;
  const Snapshot snapshot{{{9, {0, 1, 2, 3, 4}}},
                          {task_of(0, 1, 4), range, task_of(0, 3), task_of(1, 4)},
                          {attempt_of(0, 1, 0, -1)},
                          {{.quota = 3}, {}}};
  const std::vector<Decision> decisions = schedule(snapshot, kNow);
  EXPECT_THAT(decisions, ElementsAre(Wait{Reason::kBeyondQuota, 3}, Placement{{0, 0}, {0, 1}},
                                     Wait{Reason::kQuotaBusy, 3}, Placement{{0, 2}}));
  EXPECT_EQ(spare_slots(snapshot, decisions), 2);
  EXPECT_THAT(spare_quotas(snapshot, decisions), ElementsAre(0, ::testing::Gt(2)));
}

/// A cluster in whole seconds, which checks each decision against the rules as it carries it out.
class Simulation {
 public:
  static constexpr int kLongestRun = 12;
  static constexpr int kLongestSave = 3;

  explicit Simulation(unsigned seed) : random_(seed) {
    for (int count = up_to(5); count > 0; --count) all += workers_.emplace_back(idle(up_to(8))).slots;
  }

  int up_to(int most) { return static_cast<int>(1 + random_() % most); }

  int64_t submit(int fewest, int most, int priority, int owner = 0) {
    queue_.push_back(
        {{.fewest = fewest, .most = most, .standing = {priority, ++submitted}, .waiting_since = now_, .owner = owner},
         up_to(kLongestRun)});
    return submitted;
  }

  bool is_waiting(int64_t sequence) const {
    return std::ranges::any_of(queue_, [&](const Job& job) { return job.task.standing.sequence == sequence; });
  }

  int held_by(int owner) const {
    int slots = 0;
    for (const Job& job : running_) slots += job.task.owner == owner ? std::ssize(job.seats) : 0;
    return slots;
  }

  void step() {
    now_ += 1s;
    run();
    std::ranges::sort(queue_, {}, [](const Job& job) { return job.task.standing; });
    Snapshot snapshot{.workers = workers_, .owners = owners};
    for (const Job& job : queue_) snapshot.queue.push_back(job.task);
    for (const Job& job : running_) {
      const int slots = std::ssize(job.seats);
      snapshot.attempts.push_back(
          {slots, job.task.standing, job.started_at, job.save > 0, job.task.owner, slots, job.lender});
    }
    const std::vector<Decision> decisions = schedule(snapshot, now_);
    ASSERT_EQ(decisions.size(), queue_.size());
    if (!queue_.empty() && is_first_come_first_served()) check_first(snapshot, decisions.front());
    note_loans(decisions);
    carry_out(snapshot, decisions);
    for (int owner = 0; owner < std::ssize(owners); ++owner) EXPECT_LE(held_by(owner), owners[owner].quota);
  }

  std::vector<Snapshot::Owner> owners = std::vector<Snapshot::Owner>(1);
  int all = 0;
  int64_t submitted = 0;
  int64_t finished = 0;
  int preemptions = 0;
  int loans = 0;

 private:
  struct Job {
    Snapshot::Task task;
    int work = 0;
    /// The seconds until it has stopped, once it is preempted.
    int save = 0;
    Time started_at;
    Placement seats;
    int64_t lender = 0;
  };

  bool is_first_come_first_served() const { return owners.size() == 1 && owners[0].quota > all; }

  void note_loans(const std::vector<Decision>& decisions) {
    for (size_t index = 0; index < decisions.size(); ++index) {
      const auto* wait = std::get_if<Wait>(&decisions[index]);
      if (wait == nullptr) continue;
      for (const int borrower : wait->borrowers) {
        EXPECT_TRUE(std::holds_alternative<Placement>(decisions[borrower]));
        queue_[borrower].lender = queue_[index].task.standing.sequence;
        queue_[index].task.has_lent = true;
        ++loans;
      }
    }
  }

  void carry_out(const Snapshot& snapshot, const std::vector<Decision>& decisions) {
    bool slots_are_kept = false;
    int least_wanted = all + 1;
    const auto check_idle = [&] { EXPECT_TRUE(slots_are_kept || free() < least_wanted) << "slots stand idle"; };
    for (size_t index = 0; Job& job : std::exchange(queue_, {})) {
      const Decision& decision = decisions[index++];
      if (const auto* seats = std::get_if<Placement>(&decision)) {
        start(job, *seats);
        continue;
      }
      const Wait& wait = std::get<Wait>(decision);
      for (const int victim : wait.preempted) preempt(snapshot.attempts[victim], running_[victim], job.task);
      slots_are_kept = slots_are_kept || wait.reason == Reason::kSlotsComing;
      if (wait.reason != Reason::kQuotaBusy) least_wanted = std::min(least_wanted, job.task.fewest);
      if (is_first_come_first_served()) check_idle();
      queue_.push_back(job);
    }
    check_idle();
  }

  static bool may_preempt(const Snapshot::Task& task, const Snapshot::Attempt& attempt) {
    if (attempt.standing.priority != task.standing.priority) return attempt.standing.priority < task.standing.priority;
    if (attempt.owner != task.owner) return attempt.lender == task.standing.sequence;
    return attempt.standing.sequence > task.standing.sequence && attempt.started_at >= task.waiting_since;
  }

  int free() const {
    int count = 0;
    for (const Snapshot::Worker& worker : workers_) count += std::ssize(worker.free);
    return count;
  }

  void run() {
    for (Job& job : std::exchange(running_, {})) {
      if (job.save > 0 ? --job.save > 0 : --job.work > 0) {
        running_.push_back(job);
        continue;
      }
      for (const Seat& seat : job.seats) {
        std::vector<int>& slots = workers_[seat.worker].free;
        slots.insert(std::ranges::lower_bound(slots, seat.slot), seat.slot);
      }
      owners[job.task.owner].recent_use += std::ssize(job.seats) * to_seconds(now_ - job.started_at);
      job.task.waiting_since = now_;
      job.task.has_lent = false;
      job.lender = 0;
      if (job.work > 0) queue_.push_back(job);
      finished += job.work == 0 ? 1 : 0;
    }
  }

  /// The first task is held up by nothing but the attempts that it may not preempt.
  void check_first(const Snapshot& snapshot, const Decision& decision) const {
    const Snapshot::Task& task = snapshot.queue.front();
    int reach = free();
    for (const auto& attempt : snapshot.attempts)
      reach += attempt.stopping || may_preempt(task, attempt) ? attempt.slots : 0;
    const auto* wait = std::get_if<Wait>(&decision);
    const int size = wait == nullptr                        ? static_cast<int>(std::get<Placement>(decision).size())
                     : wait->reason == Reason::kSlotsComing ? wait->count
                                                            : 0;
    EXPECT_EQ(size, reach >= task.fewest ? std::min(reach, task.most) : 0);
  }

  void start(Job& job, const Placement& seats) {
    EXPECT_TRUE(std::ssize(seats) >= job.task.fewest && std::ssize(seats) <= job.task.most);
    for (const Seat& seat : seats) EXPECT_EQ(std::erase(workers_[seat.worker].free, seat.slot), 1);
    job.seats = seats;
    job.started_at = now_;
    running_.push_back(job);
  }

  void preempt(const Snapshot::Attempt& attempt, Job& victim, const Snapshot::Task& task) {
    EXPECT_TRUE(may_preempt(task, attempt));
    EXPECT_EQ(victim.save, 0) << "preempted twice";
    victim.save = up_to(kLongestSave);
    ++preemptions;
  }

  std::mt19937 random_;
  Time now_ = kNow;
  std::vector<Snapshot::Worker> workers_;
  std::vector<Job> queue_;
  std::vector<Job> running_;
};

/// The parameter is the most owners. Several have quotas, too.
class MixedJobs : public ::testing::TestWithParam<int> {};

TEST_P(MixedJobs, OfAllSizesAndPrioritiesKeepTheRulesAndFinish) {
  int preemptions = 0;
  int loans = 0;
  for (unsigned seed = 0; seed < 200 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Simulation cluster(seed);
    cluster.owners.resize(cluster.up_to(GetParam()));
    for (Snapshot::Owner& owner : cluster.owners) {
      if (GetParam() > 1 && cluster.up_to(2) == 1) owner.quota = cluster.up_to(cluster.all);
    }
    for (int time = 0; time < 40 || cluster.finished < cluster.submitted; ++time) {
      ASSERT_LT(time, 40 + cluster.submitted * (Simulation::kLongestRun + 4 * Simulation::kLongestSave));
      for (int count = time < 40 ? cluster.up_to(3) - 1 : 0; count > 0; --count) {
        const int owner = cluster.up_to(std::ssize(cluster.owners)) - 1;
        const int most = cluster.up_to(3) == 1 ? cluster.up_to(cluster.all) : 1;
        const int fewest = std::min(cluster.up_to(3) == 1 ? cluster.up_to(most) : most, cluster.owners[owner].quota);
        cluster.submit(fewest, most, cluster.up_to(6) / 3, owner);
      }
      cluster.step();
    }
    preemptions += cluster.preemptions;
    loans += cluster.loans;
  }
  EXPECT_GT(preemptions, 200);
  EXPECT_GT(loans, 200);
}

INSTANTIATE_TEST_SUITE_P(Scheduler, MixedJobs, ::testing::Values(1, 4));

TEST(Scheduler, SimulatedLatecomersHaveEqualSharesWithinOneRunAndPreemptNobody) {
  for (unsigned seed = 0; seed < 100 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Simulation cluster(seed);
    cluster.owners.resize(3);
    for (int owner = 0; owner < 3; ++owner) {
      for (int count = 0; count < 30 * cluster.all; ++count) cluster.submit(1, 1, 0, owner);
      cluster.step();
    }
    for (int time = 0; time < 2 * Simulation::kLongestRun; ++time) {
      cluster.step();
      const auto [least, most] = std::minmax({cluster.held_by(0), cluster.held_by(1), cluster.held_by(2)});
      EXPECT_TRUE(time < Simulation::kLongestRun || most - least <= 1) << least << " and " << most;
    }
    EXPECT_EQ(cluster.preemptions, 0);
  }
}

TEST(Scheduler, SimulatedBacklogOfWholeClusterJobsDelaysAnotherOwnerByOneRun) {
  for (unsigned seed = 0; seed < 100 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Simulation cluster(seed);
    cluster.owners.resize(2);
    for (int count = 0; count < 20; ++count) cluster.submit(cluster.all, cluster.all, 0, 0);
    cluster.step();
    const int64_t late = cluster.submit(cluster.all, cluster.all, 0, 1);
    for (int waited = 0; cluster.is_waiting(late); ++waited, cluster.step()) ASSERT_LT(waited, Simulation::kLongestRun);
  }
}

TEST(Scheduler, SimulatedLargestJobGetsItsTurnAmongEveryOwnersStreams) {
  for (unsigned seed = 0; seed < 200 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Simulation cluster(seed);
    cluster.owners.resize(1 + cluster.up_to(3));
    // Its owner holds slots all the time, and may have a quota that their own small jobs would fill.
    const int size = cluster.up_to(2) == 1 ? cluster.all : cluster.owners[0].quota = cluster.up_to(cluster.all);
    cluster.submit(1, 1, 0, 0);
    const auto flood = [&](int first_owner) {
      for (int owner = first_owner; owner < std::ssize(cluster.owners); ++owner) {
        for (int count = 0; count < 8; ++count) {
          const int ranks = owner > 0 && cluster.up_to(4) == 1 ? cluster.up_to(cluster.all) : 1;
          cluster.submit(ranks, ranks, 0, owner);
        }
      }
      // Whoever has used more than the others is meant to wait.
      cluster.owners[0].recent_use = -1;
      cluster.step();
    };
    for (int time = 0; time < 3; ++time) flood(1);
    const int64_t large = cluster.submit(size, size, 0, 0);
    for (int waited = 0; cluster.is_waiting(large); ++waited, flood(0)) {
      ASSERT_LT(waited, 4 * (Simulation::kLongestRun + Simulation::kLongestSave));
    }
  }
}

TEST(Scheduler, SimulatedStreamOfSmallJobsDelaysTheLargestByOneRunAndOneSaveAtMost) {
  for (unsigned seed = 0; seed < 200 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Simulation cluster(seed);
    for (int count = 0; count < cluster.all; ++count) cluster.submit(1, 1, 0);
    cluster.step();
    const int64_t large = cluster.submit(cluster.all, cluster.all, 0);
    for (int waited = 0; cluster.is_waiting(large); ++waited) {
      ASSERT_LT(waited, Simulation::kLongestRun + Simulation::kLongestSave);
      for (int count = 0; count < cluster.all; ++count) cluster.submit(1, 1, 0);
      cluster.step();
    }
  }
}

}  // namespace
}  // namespace sla2::coordinator
