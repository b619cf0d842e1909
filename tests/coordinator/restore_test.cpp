// A coordinator whose state is older than what its workers have done.

#include "rpc/status.h"
#include "tests/coordinator/fixture.h"

namespace sla2::coordinator {
namespace {

using ::testing::SizeIs;

v1::HeartbeatRequest process(const std::string& id, Duration started) {
  v1::HeartbeatRequest request = worker("a");
  request.mutable_worker()->set_id(id);
  *request.mutable_worker()->mutable_started_at() = to_timestamp(Time(started));
  return request;
}

TEST_F(CoordinatorTest, LiveWorkerWinsOverTheRecordOfAnOlderOneAndNoOther) {
  coordinator->heartbeat(process("recorded", 2h), now);
  restart();
  EXPECT_THROW(coordinator->heartbeat(process("replaced", 1h), now), WorkerReplaced);
  coordinator->heartbeat(process("live", 3h), now);
  EXPECT_EQ(reader().list_workers(now).workers(0).worker().id(), "live");
  EXPECT_THROW(coordinator->heartbeat(process("recorded", 2h), now), WorkerReplaced);
}

TEST_F(CoordinatorTest, RestoredAttemptCostsNoRetryWhenItsWorkerHasGone) {
  policy.retry.retries = 0;
  const std::string id = coordinator->submit(job_request(0), now).id();
  orders(process("recorded", 1h));
  restart();
  coordinator->take_as_restored(now);
  pass(5s, {process("live", 2h)});
  EXPECT_EQ(orders(process("live", 2h)).at(0).id().attempt(), 2);
  EXPECT_EQ(status(id).attempts(0).cause(), v1::RESTART_CAUSE_RESTORED);
  EXPECT_FALSE(status(id).tasks(0).has_failure());
  for (const v1::WorkerRecord& record : store->archive().worker_records()) EXPECT_FALSE(record.has_lost());
}

TEST_F(CoordinatorTest, RankOfALaterAttemptSavesBeforeTheNextStartsAboveIt) {
  v1::RankOrder stray;
  stray.mutable_id()->set_job_id(coordinator->submit(job_request(0), now).id());
  stray.mutable_id()->set_task("prepare");
  stray.mutable_id()->set_attempt(5);
  EXPECT_EQ(orders(with(worker("a"), stray)).at(0).command(), v1::RankOrder::COMMAND_STOP);
  EXPECT_THAT(orders(worker("idle")), SizeIs(0));
  report(worker("a"), {stray}, ended(v1::OUTCOME_STOPPED));
  EXPECT_EQ(run_until("prepare", {worker("a"), worker("idle")}).at(0).id().attempt(), 6);
}

TEST_F(CoordinatorTest, WorkersThatTellNoStartReplaceARecordOnlyAfterARestore) {
  coordinator->heartbeat(process("recorded", 0s), now);
  restart();
  EXPECT_THROW(coordinator->heartbeat(process("other", 0s), now), WorkerReplaced);
  coordinator->take_as_restored(now);
  EXPECT_NO_THROW(coordinator->heartbeat(process("other", 0s), now));
}

TEST_F(CoordinatorTest, NothingStartsAfterARestoreBeforeALateWorkerCanReportItsRank) {
  v1::RankOrder stray;
  stray.mutable_id()->set_job_id(coordinator->submit(job_request(0), now).id());
  stray.mutable_id()->set_task("prepare");
  stray.mutable_id()->set_attempt(1);
  restart();
  coordinator->take_as_restored(now);
  pass(3s, {worker("idle")});
  const auto told = orders(with(worker("late"), stray));
  ASSERT_THAT(told, SizeIs(1));
  EXPECT_EQ(told[0].command(), v1::RankOrder::COMMAND_STOP);
}

TEST_F(CoordinatorTest, RevivedJobWaitsForTheSuccessorThatSavesInItsFolder) {
  coordinator->submit(job_request(0), now);
  v1::RankOrder stray;
  stray.mutable_id()->set_job_id("successor");
  v1::RankReport leader = still(1);
  leader.set_output(job_request(0).job().output());
  orders(with(worker("a"), stray, leader));
  EXPECT_THAT(orders(worker("idle")), SizeIs(0));
  // Its other ranks stand still meanwhile, and must not be killed for that.
  EXPECT_EQ(orders(with(worker("b"), stray, still(100))).at(0).gang_still_seconds(), 1);
  EXPECT_THAT(run_until("prepare", {worker("a"), worker("b"), worker("idle")}), SizeIs(1));
}

TEST_F(CoordinatorTest, TimeSinceTheBackupIsNeitherWorkNorWaiting) {
  const std::string gone = coordinator->submit(job_request(0), now).id();
  orders(worker("gone"));
  const std::string forgotten = coordinator->submit(job_request(1), now).id();
  const v1::RankOrder order = orders(worker("stays")).at(0);
  const std::string queued = coordinator->submit(job_request(2), now).id();
  pass(100s, {worker("gone"), worker("stays")});
  now += 72h;
  restart();
  coordinator->take_as_restored(now);
  v1::RankReport never_ran = ended(v1::OUTCOME_STOPPED);
  never_ran.mutable_end()->set_lifetime_seconds(0);
  report(worker("stays"), {order}, never_ran);
  EXPECT_NEAR(status(queued).slot_seconds().waiting(), 100, 5);
  pass(11s);
  for (const std::string& id : {gone, forgotten}) {
    const v1::SlotSeconds cost = status(id).attempts(0).slot_seconds();
    EXPECT_NEAR(cost.working() + cost.redone(), 100, 5);
  }
}

TEST_F(CoordinatorTest, RulesOfARestoreOutlastARestartUntilItIsOver) {
  const std::string id = coordinator->submit(job_request(0), now).id();
  orders(process("recorded", 1h));
  pass(100s, {process("recorded", 1h)});
  now += 72h;
  restart();
  coordinator->take_as_restored(now);
  pass(6s);
  restart();
  pass(3s, {process("live", 2h)});
  EXPECT_THAT(orders(process("live", 2h)), SizeIs(0));
  EXPECT_FALSE(status(id).tasks(0).has_failure());
  EXPECT_FALSE(reader().list_workers(now).workers(0).has_lost_at());
  const v1::SlotSeconds cost = status(id).attempts(0).slot_seconds();
  EXPECT_NEAR(cost.working() + cost.redone(), 100, 5);

  pass(15s, {process("live", 2h)});
  restart();
  coordinator->submit(job_request(1), now);
  EXPECT_THAT(orders(worker("idle")), SizeIs(1));
}

TEST_F(CoordinatorTest, LeadersLastFiguresOutliveARestartBeforeTheOtherRanksEnd) {
  const std::string id = coordinator->submit(job_request(0, 2), now).id();
  const std::vector<v1::RankOrder> gang = run_until("pretrain", {worker("a", 2)});
  v1::RankReport last = ended(v1::OUTCOME_DONE);
  last.mutable_last_step()->set_step(7);
  report(worker("a", 2), {gang.at(0)}, last);
  restart();
  EXPECT_EQ(status(id).tasks(1).last_step().step(), 7);
}

TEST_F(CoordinatorTest, SlotsOfAnUnknownJobAreNotGivenOutWhileItSaves) {
  coordinator->submit(job_request(0), now);
  v1::RankOrder stray;
  stray.mutable_id()->set_job_id("unknown");
  const auto told = orders(with(worker("a"), stray));
  ASSERT_THAT(told, SizeIs(1));
  EXPECT_EQ(told[0].id().job_id(), "unknown");
  EXPECT_EQ(orders(worker("a")).at(0).id().task(), "prepare");
}

}  // namespace
}  // namespace sla2::coordinator
