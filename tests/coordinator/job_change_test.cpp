#include "coordinator/job_change.h"

#include <gmock/gmock.h>

#include "coordinator/blame.h"
#include "coordinator/lifecycle.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

using namespace std::chrono_literals;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

constexpr Time kNow = Time(1h);

v1::RankEnd ended(v1::Outcome outcome, Duration after = {}) {
  v1::RankEnd end;
  end.set_outcome(outcome);
  end.set_message(short_name(outcome));
  end.add_last_lines("last words");
  *end.mutable_time() = to_timestamp(kNow + after);
  return end;
}

TEST(Lifecycle, AllowsExactlyTheseTransitions) {
  const std::vector<std::string> names{"start", "stop", "finish", "requeue", "give up", "cancel"};
  std::vector<std::string> allowed;
  for (int from = v1::TaskState_MIN; from <= v1::TaskState_MAX; ++from) {
    for (int event = 0; event < std::ssize(names); ++event) {
      const auto state = static_cast<v1::TaskState>(from);
      const auto to = next_state(state, static_cast<TaskEvent>(event));
      if (to) allowed.push_back(short_name(state) + ", " + names[event] + ": " + short_name(*to));
    }
  }
  EXPECT_THAT(allowed,
              ElementsAre("waiting, start: running", "waiting, cancel: cancelled", "running, stop: stopping",
                          "running, finish: succeeded", "stopping, finish: succeeded", "stopping, requeue: waiting",
                          "stopping, give up: failed", "stopping, cancel: cancelled"));
  v1::TaskStatus task;
  task.set_state(v1::TASK_STATE_SUCCEEDED);
  EXPECT_THROW(advance(task, TaskEvent::kStart), std::logic_error);
}

int blamed(const std::vector<v1::RankEnd>& ends) {
  v1::TaskStatus task;
  for (const v1::RankEnd& end : ends) {
    v1::RankStatus& rank = *task.add_ranks();
    rank.set_rank(task.ranks_size() - 1);
    *rank.mutable_end() = end;
  }
  return find_failure(task)->first().rank();
}

TEST(Blame, TellsTheCauseFromItsEffects) {
  const v1::RankEnd complaint = ended(v1::OUTCOME_FAILED);
  EXPECT_EQ(blamed({complaint, ended(v1::OUTCOME_FAILED, -1ms)}), 1);
  EXPECT_EQ(blamed({complaint, ended(v1::OUTCOME_CRASHED, 300ms)}), 1);
  EXPECT_EQ(blamed({complaint, ended(v1::OUTCOME_STOPPED, 300ms)}), 1);
  EXPECT_EQ(blamed({complaint, ended(v1::OUTCOME_LOST, -200ms)}), 1);
  EXPECT_EQ(blamed({complaint, ended(v1::OUTCOME_BAD_INPUT, 5s)}), 1);
  EXPECT_EQ(blamed({ended(v1::OUTCOME_CRASHED, 2s), complaint}), 1);
  EXPECT_EQ(blamed({ended(v1::OUTCOME_KILLED, -5s), complaint}), 1);
}

/// A gang of two, and a task that comes after it.
class JobRules : public ::testing::Test {
 protected:
  JobRules() {
    std::vector<v1::Task> tasks(2);
    tasks[0].set_name("train");
    tasks[1].set_name("export");
    tasks[1].add_after("train");
    change.plan(tasks);
  }

  void start() {
    std::vector<v1::RankStatus> ranks(2);
    ranks[1].set_rank(1);
    change.start(0, {ranks});
  }

  void end(v1::Outcome first, v1::Outcome second) {
    change.end_rank(0, 0, ended(first));
    change.end_rank(0, 1, ended(second));
  }

  const v1::TaskStatus& train() const { return change.job().tasks(0); }

  JobChange change{{}, {.retries = 4, .backoff = 2s, .longest_backoff = 200s}, kNow};
};

TEST_F(JobRules, TaskIsReadyOnceEveryRankBeforeItHasFinished) {
  start();
  change.end_rank(0, 0, ended(v1::OUTCOME_DONE));
  EXPECT_EQ(change.job().tasks(1).waiting(), "comes after train");
  EXPECT_FALSE(change.job().tasks(1).has_ready_at());
  change.end_rank(0, 1, ended(v1::OUTCOME_DONE));
  EXPECT_TRUE(change.job().tasks(1).has_ready_at());
}

TEST_F(JobRules, RetriesBackOffAndEnd) {
  std::vector<Duration> pauses;
  while (change.job().state() == v1::JOB_STATE_QUEUED) {
    pauses.push_back(to_time(train().ready_at()) - kNow);
    start();
    end(v1::OUTCOME_CRASHED, v1::OUTCOME_KILLED);
  }
  EXPECT_THAT(pauses, ElementsAre(0s, 2s, 16s, 128s, 200s));
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_FAILED);
  EXPECT_THAT(change.job().failure().first().end().last_lines(), ElementsAre("last words"));
  EXPECT_EQ(change.job().tasks(1).state(), v1::TASK_STATE_CANCELLED);
}

TEST(JobWithVariants, AFailureLeavesAnotherVariantAllThatItNeeds) {
  std::vector<v1::Task> tasks(4);
  for (int index = 0; index < 4; ++index) tasks[index].set_name(std::to_string(index));
  tasks[1].add_after("0");
  tasks[3].set_variant("other");
  tasks[3].add_after("2");
  tasks[3].add_after("1");
  tasks[3].add_may_fail("1");
  JobChange change({}, {}, kNow);
  change.plan(tasks);
  const Gang one{std::vector<v1::RankStatus>(1)};
  change.start(0, one);
  change.start(2, one);
  change.end_rank(0, 0, ended(v1::OUTCOME_PERMANENT));
  EXPECT_EQ(change.job().tasks(1).state(), v1::TASK_STATE_CANCELLED);
  EXPECT_EQ(change.job().tasks(2).state(), v1::TASK_STATE_RUNNING);

  change.end_rank(2, 0, ended(v1::OUTCOME_DONE));
  EXPECT_TRUE(change.job().tasks(3).has_ready_at());
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_QUEUED);
  change.start(3, one);
  change.end_rank(3, 0, ended(v1::OUTCOME_DONE));
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_FAILED);
  EXPECT_EQ(change.job().failure().task(), "0");
}

TEST_F(JobRules, OnlyANewCheckpointForgivesFailures) {
  std::vector<int> failures;
  for (const int step : {10, 10, 10, 20}) {
    start();
    v1::Saved saved;
    saved.set_step(step);
    change.record_checkpoint(0, saved);
    end(v1::OUTCOME_LOST, v1::OUTCOME_FAILED);
    failures.push_back(train().failures());
  }
  EXPECT_THAT(failures, ElementsAre(1, 2, 3, 1));
}

TEST_F(JobRules, PeersOfAFailedRankAreKilledAfterAMoment) {
  start();
  change.end_rank(0, 0, ended(v1::OUTCOME_FAILED));
  EXPECT_EQ(train().state(), v1::TASK_STATE_STOPPING);
  EXPECT_EQ(to_time(train().kill_at()), kNow + 2s);
}

TEST_F(JobRules, AHangIsPutDownToARankThatWaitsForNoOther) {
  std::vector<v1::RankStatus> ranks(3);
  for (int rank = 0; rank < 3; ++rank) {
    ranks[rank].set_rank(rank);
    ranks[rank].set_still_seconds(100 - rank);
  }
  ranks[0].set_waits_for_peers(true);
  change.start(0, {ranks});
  change.end_hang(0);
  for (const v1::RankStatus& rank : train().ranks()) EXPECT_EQ(rank.hung(), rank.rank() == 1);
}

TEST_F(JobRules, RequestedStopIsNoFailureButALostSaveIsTold) {
  start();
  change.request_stop(0, v1::RESTART_CAUSE_PREEMPTED, "why");
  end(v1::OUTCOME_STOPPED, v1::OUTCOME_FAILED);
  EXPECT_EQ(train().state(), v1::TASK_STATE_WAITING);
  EXPECT_EQ(train().failures(), 0);
  EXPECT_THAT(change.notes().back().text(), HasSubstr("[warning] attempt 1 may have ended without saving: rank 1"));
}

TEST_F(JobRules, StopThatNobodyAskedForSavesButCannotRecurForever) {
  start();
  change.end_rank(0, 0, ended(v1::OUTCOME_STOPPED));
  EXPECT_EQ(train().stop_cause(), v1::STOP_CAUSE_INTERRUPTED);
  EXPECT_FALSE(train().has_kill_at());
  change.end_rank(0, 1, ended(v1::OUTCOME_STOPPED));
  EXPECT_EQ(train().failures(), 1);
}

TEST_F(JobRules, PausedJobAsksForNoSlotsEvenAfterAFailure) {
  start();
  change.end_rank(0, 0, ended(v1::OUTCOME_CRASHED));
  change.pause();
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_STOPPING);
  change.end_rank(0, 1, ended(v1::OUTCOME_KILLED));
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_PAUSED);
  EXPECT_FALSE(train().has_ready_at());
  change.resume();
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_QUEUED);
  EXPECT_TRUE(train().has_ready_at());
}

TEST_F(JobRules, BadInputIsRetriedOnceIfItServedAnEarlierAttempt) {
  start();
  v1::Saved saved;
  saved.set_step(10);
  change.record_checkpoint(0, saved);
  end(v1::OUTCOME_LOST, v1::OUTCOME_KILLED);
  change = JobChange(change.job(), {}, kNow + 1h);
  for (const auto state : {v1::JOB_STATE_QUEUED, v1::JOB_STATE_FAILED}) {
    start();
    end(v1::OUTCOME_BAD_INPUT, v1::OUTCOME_KILLED);
    EXPECT_EQ(change.job().state(), state);
  }
}

TEST_F(JobRules, CancelledJobKeepsATaskThatStillFinished) {
  start();
  change.cancel(false);
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_STOPPING);
  end(v1::OUTCOME_DONE, v1::OUTCOME_DONE);
  EXPECT_EQ(train().state(), v1::TASK_STATE_SUCCEEDED);
  EXPECT_EQ(change.job().state(), v1::JOB_STATE_CANCELLED);
}

}  // namespace
}  // namespace sla2::coordinator
