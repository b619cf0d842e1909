#include "coordinator/scheduler.h"

#include <gmock/gmock.h>

#include <algorithm>
#include <map>
#include <numeric>
#include <random>

namespace sla2::coordinator {
namespace {

using ::testing::ElementsAre;
using Reason = Wait::Reason;

constexpr Time kNow = Time(std::chrono::hours(1));

Snapshot::Worker idle(int slots) {
  Snapshot::Worker worker{slots, std::vector<int>(slots)};
  std::iota(worker.free.begin(), worker.free.end(), 0);
  return worker;
}

TEST(Scheduler, TakesTheTightestWorkerThatHoldsTheGang) {
  EXPECT_THAT(schedule({{idle(8), {4, {1, 3}}, idle(1)}, {{2}}}, kNow), ElementsAre(Placement{{1, 1}, {1, 3}}));
}

TEST(Scheduler, SpreadsAGangOverAsFewWorkersAsPossible) {
  EXPECT_THAT(schedule({{idle(1), idle(2), idle(3)}, {{4}}}, kNow),
              ElementsAre(Placement{{2, 0}, {2, 1}, {2, 2}, {0, 0}}));
}

TEST(Scheduler, KeepsFreeSlotsForTheGangThatIsNext) {
  EXPECT_THAT(schedule({{{4, {0, 1, 2}}}, {{4}, {1}}}, kNow),
              ElementsAre(Wait{Reason::kSlotsBusy, 3}, Wait{Reason::kQueued}));
}

TEST(Scheduler, PassesATaskThatCanNeverFit) {
  EXPECT_THAT(schedule({{idle(2)}, {{3}, {1}}}, kNow), ElementsAre(Wait{Reason::kTooLarge, 2}, Placement{{0, 0}}));
}

TEST(Scheduler, KeepsJustItsSlotsForATaskThatBacksOff) {
  const Time later = kNow + std::chrono::seconds(1);
  const Snapshot snapshot{{idle(3)}, {{2, later}, {1}, {1}}};
  EXPECT_THAT(schedule(snapshot, kNow),
              ElementsAre(Wait{Reason::kBackOff}, Placement{{0, 0}}, Wait{Reason::kSlotsBusy, 0}));
  EXPECT_EQ(schedule(snapshot, later)[0], Decision(Placement{{0, 0}, {0, 1}}));
}

// Small tasks arrive faster than they can run, with large ones among them.
TEST(Scheduler, SimulatedGangsAreWholeAndNoneIsOvertaken) {
  for (unsigned seed = 0; seed < 100; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    const auto up_to = [&](int most) { return static_cast<int>(1 + random() % most); };
    Snapshot snapshot;
    int all = 0;
    for (int count = up_to(5); count > 0; --count) all += snapshot.workers.emplace_back(idle(up_to(8))).slots;
    std::multimap<int, Seat> busy_until;
    int started = 0;
    int feasible = 0;

    constexpr int kArrivalsEnd = 40;
    constexpr int kLongestRun = 5;
    const auto can_run = [&](const Snapshot::Task& task) { return task.ranks <= all; };
    for (int time = 0; time < kArrivalsEnd || started < feasible; ++time) {
      ASSERT_LE(time, kArrivalsEnd + kLongestRun * feasible);
      for (const auto& [until, seat] : busy_until) {
        std::vector<int>& free = snapshot.workers[seat.worker].free;
        if (until == time) free.insert(std::ranges::lower_bound(free, seat.slot), seat.slot);
      }
      busy_until.erase(time);
      for (int count = time < kArrivalsEnd ? up_to(4) : 0; count > 0; --count) {
        feasible += can_run(snapshot.queue.emplace_back(Snapshot::Task{up_to(8) == 1 ? up_to(all + 2) : 1})) ? 1 : 0;
      }

      const std::vector<Decision> decisions = schedule(snapshot, kNow);
      std::vector<Snapshot::Task> waiting;
      for (size_t i = 0; i < decisions.size(); ++i) {
        const Snapshot::Task& task = snapshot.queue[i];
        const bool is_next = can_run(task) && std::ranges::none_of(waiting, can_run);
        const auto* seats = std::get_if<Placement>(&decisions[i]);
        ASSERT_EQ(seats != nullptr, is_next && task.ranks <= all - std::ssize(busy_until));
        if (seats == nullptr) {
          waiting.push_back(task);
          continue;
        }
        ASSERT_EQ(std::ssize(*seats), task.ranks);
        const int until = time + up_to(kLongestRun);
        for (const Seat& seat : *seats) {
          ASSERT_EQ(std::erase(snapshot.workers[seat.worker].free, seat.slot), 1);
          busy_until.emplace(until, seat);
        }
        ++started;
      }
      snapshot.queue = waiting;
    }
  }
}

}  // namespace
}  // namespace sla2::coordinator
