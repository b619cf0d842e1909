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
  coordinator->restart_attempts(now);
  EXPECT_EQ(orders(process("live", 2h)).at(0).id().attempt(), 2);
  EXPECT_EQ(status(id).attempts(0).cause(), v1::RESTART_CAUSE_RESTORED);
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
