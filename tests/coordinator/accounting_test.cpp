// What attempts cost, and how long the rest will take.

#include "coordinator/outlook.h"
#include "rpc/status.h"
#include "tests/coordinator/fixture.h"

namespace sla2::coordinator {
namespace {

using ::testing::ElementsAre;
using ::testing::SizeIs;

v1::RankReport lived(double seconds, v1::Outcome outcome) {
  v1::RankReport report = ended(outcome);
  report.mutable_end()->set_lifetime_seconds(seconds);
  report.mutable_end()->set_message("out of luck");
  return report;
}

std::vector<double> parts(const v1::SlotSeconds& cost) { return {cost.working(), cost.redone(), cost.waiting()}; }

TEST_F(CoordinatorTest, WorkAfterTheLastSnapshotIsRedoneAndAPauseIsNoWait) {
  const v1::HeartbeatRequest both = worker("a", 2);
  const std::string id = coordinator->submit(job_request(0, 2), now).id();
  // The task is ready half a second before the next pass.
  std::vector<v1::RankOrder> gang = run_until("pretrain", {both});
  const auto cost = [&] { return parts(status(id).tasks(1).slot_seconds()); };
  pass(100s, {both});
  EXPECT_THAT(cost(), ElementsAre(200, 0, 1));
  v1::RankReport checkpoint = saved(5);
  checkpoint.mutable_last_saved()->set_write_seconds(10);
  report(both, {gang.at(0)}, checkpoint);
  pass(30s, {both});
  report(both, gang, lived(130, v1::OUTCOME_CRASHED));
  EXPECT_THAT(cost(), ElementsAre(180, 80, 1));

  gang = run_until("pretrain", {both});
  pass(20s, {both});
  coordinator->pause(id, now);
  // The ranks end while the coordinator is away.
  now += 1h;
  restart();
  report(both, gang, lived(25, v1::OUTCOME_STOPPED));
  now += 1h;
  coordinator->resume(id, now);
  now += 7s;
  cancel(id);
  restart();
  EXPECT_THAT(cost(), ElementsAre(230, 80, 16));
  EXPECT_EQ(status(id).tasks(1).lost_seconds(), 40.5);

  const v1::JobStatus job = status(id);
  ASSERT_THAT(job.attempts(), SizeIs(3));
  EXPECT_THAT(job.attempts(1).workers(), ElementsAre("a"));
  EXPECT_EQ(job.attempts(1).cause(), v1::RESTART_CAUSE_CRASHED);
  EXPECT_EQ(job.attempts(1).message(), "out of luck");
  EXPECT_EQ(to_time(job.attempts(1).ended_at()) - to_time(job.attempts(1).started_at()), 130s);
  EXPECT_EQ(job.attempts(2).cause(), v1::RESTART_CAUSE_PAUSED);
  EXPECT_EQ(parts(reader().usage({}, now).total()), parts(job.slot_seconds()));
}

TEST_F(CoordinatorTest, LostRankCountsUntilItWasLastHeardAndUsageHasItsPeriod) {
  const std::string idle = coordinator->submit(job_request(0), now).id();
  cancel(idle);
  const std::string id = coordinator->submit(job_request(1), now).id();
  orders(worker("a"));
  pass(5s, {worker("a")});
  pass(11s);
  EXPECT_EQ(status(id).slot_seconds().redone(), 5);
  EXPECT_EQ(reader().usage({}, now).jobs(1).id(), idle);
  v1::GetUsageRequest lately;
  *lately.mutable_since() = to_timestamp(now - 1s);
  EXPECT_THAT(reader().usage(lately, now).jobs(), SizeIs(1));
}

TEST(Outlook, LevelsThatWaitTakeThePaceOfOneThatRuns) {
  v1::JobStatus job;
  job.set_state(v1::JOB_STATE_RUNNING);
  for (const char* name : {"a", "b", "c", "finetune"}) {
    v1::TaskStatus& task = *job.add_tasks();
    task.set_name(name);
    task.set_state(v1::TASK_STATE_WAITING);
    task.mutable_plan()->set_stage(job.tasks_size() < 4 ? v1::STAGE_CALIBRATE : v1::STAGE_FINETUNE);
    task.mutable_plan()->set_steps(100);
    task.mutable_plan()->set_ranks(1);
  }
  v1::TaskStatus& running = *job.mutable_tasks(0);
  running.set_state(v1::TASK_STATE_RUNNING);
  running.add_ranks();
  running.mutable_last_step()->set_step(40);
  running.set_seconds_left(120);
  job.mutable_tasks(2)->set_saved_step(50);
  add_outlook(job);
  EXPECT_EQ(job.seconds_left(), 120 + 200 + 100);
  EXPECT_THAT(job.untimed_tasks(), ElementsAre("finetune"));
}

TEST(Outlook, RankIsSlowAgainstItsGangsLowerQuartile) {
  const auto slow_rank = [](const std::vector<double>& times) {
    v1::JobStatus job;
    v1::TaskStatus& task = *job.add_tasks();
    task.set_state(v1::TASK_STATE_RUNNING);
    for (const double seconds : times) {
      v1::RankStatus& rank = *task.add_ranks();
      rank.set_rank(task.ranks_size() - 1);
      rank.set_compute_seconds(seconds);
    }
    add_outlook(job);
    return task.has_slow_rank() ? task.slow_rank().rank() : -1;
  };
  EXPECT_EQ(slow_rank({10, 10, 15, 14}), 2);
  EXPECT_EQ(slow_rank({10, 12}), -1);
  EXPECT_EQ(slow_rank({0, 99}), -1);
}

}  // namespace
}  // namespace sla2::coordinator
