// What keeps the coordinator answering at its limits.

#include <latch>

#include "coordinator/lane.h"
#include "tests/coordinator/fixture.h"
#include "tests/support/scratch_folder.h"

namespace sla2::coordinator {
namespace {

using ::testing::SizeIs;

TEST_F(CoordinatorTest, GangIsWrittenTwiceHoweverManyOfItsRanksFailAndNoEndIsLost) {
  constexpr int kRanks = 64;
  const testing::ScratchFolder folder;
  store.emplace(folder.path());
  restart();
  std::vector<v1::HeartbeatRequest> workers;
  workers.reserve(kRanks);
  for (int rank = 0; rank < kRanks; ++rank) workers.push_back(worker(std::to_string(100 + rank)));
  const std::string id = coordinator->submit(job_request(0, kRanks), now).id();
  const std::vector<v1::RankOrder> gang = run_until("pretrain", workers);
  ASSERT_THAT(gang, SizeIs(kRanks));

  Database other(folder / "state.db");
  other.script(
      "CREATE TABLE written (position INTEGER);"
      "CREATE TRIGGER counts AFTER INSERT ON tasks BEGIN INSERT INTO written VALUES (new.position); END");
  for (int rank = 0; rank < kRanks; ++rank) {
    if (rank == kRanks / 2) restart();
    EXPECT_EQ(status(id).tasks(1).failures(), 0);
    EXPECT_THAT(report(workers[rank], {gang[rank]}, ended(v1::OUTCOME_FAILED)).orders(), SizeIs(0));
  }
  EXPECT_EQ(status(id).tasks(1).failures(), 1);
  EXPECT_EQ(other.integer("SELECT count(*) FROM written"), 2);
  EXPECT_EQ(other.integer("SELECT count(*) FROM rank_ends"), 0);
}

TEST_F(CoordinatorTest, LastRankEndsTheAttemptEvenInOneHeartbeatWithOthers) {
  const std::string id = coordinator->submit(job_request(0, 4), now).id();
  const std::vector<v1::RankOrder> gang = run_until("pretrain", {worker("a", 4)});
  report(worker("a", 4), {gang.at(0)}, ended(v1::OUTCOME_DONE));
  report(worker("a", 4), gang, ended(v1::OUTCOME_DONE));
  EXPECT_EQ(status(id).tasks(1).state(), v1::TASK_STATE_SUCCEEDED);
}

TEST_F(CoordinatorTest, SilentWorkerIsLostEvenIfEveryTickIsLate) {
  coordinator->heartbeat(worker("dead"), now);
  for (int ticks = 0; ticks < 10; ++ticks) {
    EXPECT_THAT(reader().list_workers(now).lost(), SizeIs(0));
    coordinator->heartbeat(worker("alive"), now);
    coordinator->tick(now += policy.lease);
  }
  const v1::ListWorkersResponse listed = reader().list_workers(now);
  ASSERT_THAT(listed.lost(), SizeIs(1));
  EXPECT_EQ(listed.lost(0).worker().name(), "dead");
}

TEST_F(CoordinatorTest, ClockThatIsSetBackLeavesALeaseItsLength) {
  coordinator->heartbeat(worker("a"), now);
  pass(5s);
  coordinator->tick(now -= 1h);
  pass(4s);
  EXPECT_THAT(reader().list_workers(now).workers(), SizeIs(1));
  pass(2s);
  EXPECT_THAT(reader().list_workers(now).workers(), SizeIs(0));
}

TEST(Lane, RefusesWhatIsBeyondItsLineAndFinishesTheRest) {
  std::latch started(1);
  std::latch released(1);
  int done = 0;
  {
    Lane lane(1, 2);
    EXPECT_TRUE(lane.add([&] {
      started.count_down();
      released.wait();
    }));
    started.wait();
    for (const bool has_room : {true, true, false}) EXPECT_EQ(lane.add([&] { ++done; }), has_room);
    released.count_down();
  }
  EXPECT_EQ(done, 2);
}

}  // namespace
}  // namespace sla2::coordinator
