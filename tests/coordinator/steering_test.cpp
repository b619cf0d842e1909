#include "base/error.h"
#include "tests/coordinator/fixture.h"

namespace sla2::coordinator {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::SizeIs;

TEST_F(CoordinatorTest, NewPriorityPreemptsAndOutlastsARestart) {
  coordinator->submit(job_request(0), now);
  const v1::RankOrder first = orders(worker("a")).at(0);
  const std::string second = coordinator->submit(job_request(1), now).id();
  EXPECT_THROW(coordinator->set_priority(second, 1001, now), InputError);
  coordinator->set_priority(second, 1, now);
  restart();
  EXPECT_EQ(orders(with(worker("a"), first)).at(0).command(), v1::RankOrder::COMMAND_STOP);
  report(worker("a"), {first}, ended(v1::OUTCOME_STOPPED));
  EXPECT_EQ(orders(worker("a")).at(0).id().job_id(), second);
}

TEST_F(CoordinatorTest, GangGrowsOnlyAtACheckpointAndIntoSlotsThatNobodyWaitsFor) {
  const std::vector workers{worker("a", 2), worker("b", 2)};
  const std::string id = coordinator->submit(job_request(0, 4, 0, 2), now).id();
  const std::vector<v1::RankOrder> small = run_until("pretrain", {workers[0]});
  const auto state_after = [&](const v1::RankReport& news) {
    report(workers[0], small, news);
    pass(500ms, workers);
    return status(id).tasks(1).state();
  };
  EXPECT_EQ(state_after({}), v1::TASK_STATE_RUNNING);

  const std::string other = coordinator->submit(job_request(1, 3, 0, 3), now).id();
  report(workers[1], run_until("prepare", {workers[1]}), ended(v1::OUTCOME_DONE));
  EXPECT_EQ(state_after(saved(1)), v1::TASK_STATE_RUNNING);
  cancel(other);
  EXPECT_EQ(state_after({}), v1::TASK_STATE_RUNNING);

  EXPECT_EQ(state_after(saved(2)), v1::TASK_STATE_STOPPING);
  EXPECT_EQ(state_after(ended(v1::OUTCOME_STOPPED)), v1::TASK_STATE_RUNNING);
  EXPECT_THAT(status(id).tasks(1).ranks(), SizeIs(4));
  EXPECT_EQ(status(id).tasks(1).failures(), 0);
  EXPECT_EQ(status(id).attempts(1).cause(), v1::RESTART_CAUSE_GROWING);
}

TEST_F(CoordinatorTest, ShortfallsNameAFewJobsAndCountTheRest) {
  coordinator->heartbeat(worker("a", 2), now);
  const std::string elastic = coordinator->submit(job_request(0, 8, 0, 2), now).id();
  EXPECT_THAT(reader().shortfalls(), SizeIs(0));
  for (int number = 1; number <= 12; ++number) coordinator->submit(job_request(number, 3), now);
  EXPECT_THAT(reader().shortfalls(elastic), SizeIs(0));
  EXPECT_EQ(reader().shortfalls().at(10), "nor can 2 other jobs");
  coordinator->cordon("a", now);
  EXPECT_THAT(reader().shortfalls(elastic), ElementsAre(HasSubstr("no worker offers one")));
}

TEST_F(CoordinatorTest, LostWorkerIsListedForADayOrUntilItsNameIsBack) {
  pass(1s, {worker("back"), worker("gone")});
  pass(11s);
  restart();
  EXPECT_THAT(reader().list_workers(now).lost(), SizeIs(2));
  pass(1s, {worker("back")});
  EXPECT_THAT(reader().list_workers(now).lost(), SizeIs(1));
  coordinator->tick(now += 25h);
  EXPECT_THAT(reader().list_workers(now).lost(), SizeIs(0));
}

}  // namespace
}  // namespace sla2::coordinator
