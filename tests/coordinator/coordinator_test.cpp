#include "coordinator/coordinator.h"

#include <gmock/gmock.h>

#include <random>

#include "base/error.h"
#include "coordinator/job_metrics.h"
#include "rpc/status.h"
#include "tests/coordinator/fixture.h"
#include "tests/support/scratch_folder.h"

namespace sla2::coordinator {
namespace {

using ::testing::HasSubstr;
using ::testing::SizeIs;
using ::testing::ThrowsMessage;

TEST_F(CoordinatorTest, RefusesJobsThatItCannotRunAsMeant) {
  v1::SubmitJobRequest unresolved = job_request(0);
  unresolved.mutable_job()->set_output("relative");
  EXPECT_THROW(coordinator->submit(unresolved, now), InputError);

  v1::SubmitJobRequest newer = job_request(0);
  v1::Calibrate& section = *newer.mutable_job()->mutable_calibrate();
  v1::Calibrate::GetReflection()->MutableUnknownFields(&section)->AddVarint(999, 1);
  EXPECT_THAT([&] { coordinator->submit(newer, now); }, ThrowsMessage<InputError>(HasSubstr("newer sla2")));
}

TEST_F(CoordinatorTest, RefusesWhatIsOverItsLimits) {
  v1::SubmitJobRequest large = job_request(0);
  large.mutable_job()->set_name(std::string(300'000, 'x'));
  EXPECT_THAT([&] { coordinator->submit(large, now); }, ThrowsMessage<InputError>(HasSubstr("over 256 KiB")));
  policy.most_tasks = 3;
  restart();
  EXPECT_THAT([&] { coordinator->submit(job_request(0), now); }, ThrowsMessage<InputError>(HasSubstr("has 4 tasks")));
}

TEST_F(CoordinatorTest, GangHasHungOnlyWhenAllOfItStandsStillForManyOfItsSteps) {
  const std::string id = coordinator->submit(job_request(0, 2), now).id();
  std::vector<v1::RankOrder> gang = run_until("pretrain", {worker("a"), worker("b")});
  const auto is_killed = [&](const v1::RankReport& first, const v1::RankReport& second) {
    coordinator->heartbeat(with(worker("a"), gang.at(0), first), now);
    return coordinator->heartbeat(with(worker("b"), gang.at(1), second), now).orders(0).command() ==
           v1::RankOrder::COMMAND_KILL;
  };
  v1::RankReport starting;
  starting.set_still_seconds(299);
  EXPECT_FALSE(is_killed(starting, starting));
  EXPECT_FALSE(is_killed(still(59), still(59)));
  EXPECT_FALSE(is_killed(still(1, 100), still(5000)));
  EXPECT_FALSE(is_killed(still(499), still(5000)));
  EXPECT_TRUE(is_killed(still(501), still(5000)));

  coordinator->heartbeat(with(worker("a"), gang[0], ended(v1::OUTCOME_FAILED)), now);
  coordinator->heartbeat(with(worker("b"), gang[1], ended(v1::OUTCOME_KILLED)), now);
  EXPECT_EQ(status(id).tasks(1).failure().first().worker(), "b");
  EXPECT_EQ(status(id).tasks(1).restart_cause(), v1::RESTART_CAUSE_HUNG);

  gang = run_until("pretrain", {worker("a"), worker("b")});
  EXPECT_FALSE(is_killed(still(999), still(999)));
  EXPECT_TRUE(is_killed(still(1001), still(1001)));
}

TEST_F(CoordinatorTest, JobGetsGpusOnlyIfSomeAreInServiceOrItAsksForThem) {
  v1::HeartbeatRequest gpus = worker("gpus", 4);
  gpus.mutable_worker()->set_gpus(4);
  auto device_for = [&, number = 0](v1::Job::Device wanted) mutable {
    v1::SubmitJobRequest request = job_request(number++);
    if (wanted != v1::Job::DEVICE_UNSPECIFIED) request.mutable_job()->set_device(wanted);
    const std::string id = coordinator->submit(request, now).id();
    pass(500ms, {gpus, worker("processors", 4)});
    const v1::TaskStatus task = status(id).tasks(0);
    return task.ranks().empty() ? task.waiting() : task.ranks(0).worker();
  };
  EXPECT_EQ(device_for(v1::Job::DEVICE_UNSPECIFIED), "gpus");
  EXPECT_EQ(device_for(v1::Job::DEVICE_CPU), "processors");
  v1::DrainWorkerRequest drain;
  drain.set_name("gpus");
  coordinator->drain(drain, now);
  EXPECT_EQ(device_for(v1::Job::DEVICE_UNSPECIFIED), "processors");
  EXPECT_EQ(device_for(v1::Job::DEVICE_CUDA), "needs 1 GPU, and no worker offers one");
}

TEST_F(CoordinatorTest, RankThatWillNotDieIsGivenUp) {
  v1::CancelJobRequest cancel;
  cancel.set_id(coordinator->submit(job_request(0), now).id());
  cancel.set_force(true);
  const v1::HeartbeatRequest stuck = with(worker("a"), orders(worker("a")).at(0));
  coordinator->cancel(cancel, now);
  pass(9s, {stuck});
  EXPECT_EQ(status(cancel.id()).state(), v1::JOB_STATE_STOPPING);
  pass(2s, {stuck});
  EXPECT_EQ(status(cancel.id()).state(), v1::JOB_STATE_CANCELLED);
}

TEST_F(CoordinatorTest, LossOfAWorkerIsOneFailureHoweverManyTasksItHeld) {
  for (int number = 0; number < 4; ++number) coordinator->submit(job_request(number), now);
  EXPECT_THAT(orders(worker("a", 4)), SizeIs(4));
  pass(11s);
  orders(worker("a", 4));
  EXPECT_EQ(reader().list_workers(now).workers(0).failures(), 1);
}

TEST_F(CoordinatorTest, WorkerIsSetAsideForATimeAndForgivenForACheckpoint) {
  const std::vector workers{worker("bad"), worker("good", 2)};
  const auto first_worker = [&] { return reader().list_workers(now).workers(0); };
  coordinator->submit(job_request(0), now);
  for (int failures = 0; failures < 3; ++failures) {
    const v1::RankOrder order = orders(workers[0]).at(0);
    EXPECT_FALSE(first_worker().set_aside());
    coordinator->heartbeat(with(workers[0], order, ended(v1::OUTCOME_CRASHED)), now);
  }
  restart();
  coordinator->submit(job_request(1), now);
  coordinator->submit(job_request(2), now);
  pass(599s, workers);
  EXPECT_TRUE(first_worker().set_aside());
  EXPECT_EQ(first_worker().busy_slots(), 0);

  pass(2s, workers);
  EXPECT_EQ(first_worker().failures(), 3);
  coordinator->heartbeat(with(workers[0], orders(workers[0]).at(0), saved(1)), now);
  EXPECT_EQ(first_worker().failures(), 0);
}

TEST_F(CoordinatorTest, RetryKeepsItsRanksAndThreadsUntilTheJobIsPaused) {
  const std::string id = coordinator->submit(job_request(0, 4, 0, 1), now).id();
  v1::HeartbeatRequest larger = worker("b", 4);
  larger.mutable_worker()->set_threads(7);
  run_until("pretrain", {worker("a", 2)});
  pass(11s, {larger});
  const std::vector<v1::RankOrder> retry = run_until("pretrain", {larger});
  ASSERT_THAT(retry, SizeIs(2));
  EXPECT_EQ(retry[0].assignment().task().ranks(), 2);
  EXPECT_EQ(retry[0].assignment().threads(), 1);

  coordinator->pause(id, now);
  for (const v1::RankOrder& order : retry) coordinator->heartbeat(with(larger, order, ended(v1::OUTCOME_STOPPED)), now);
  coordinator->resume(id, now);
  const std::vector<v1::RankOrder> resumed = run_until("pretrain", {larger});
  ASSERT_THAT(resumed, SizeIs(4));
  EXPECT_EQ(resumed[0].assignment().threads(), 7);
}

TEST_F(CoordinatorTest, ReplacedAttemptHasNoSay) {
  const std::string id = coordinator->submit(job_request(0), now).id();
  const v1::RankOrder old = orders(worker("a")).at(0);
  pass(12s, {worker("b")});
  EXPECT_THAT(orders(finished(worker("a"), old)), SizeIs(0));
  const v1::TaskStatus task = status(id).tasks(0);
  EXPECT_EQ(task.state(), v1::TASK_STATE_RUNNING);
  EXPECT_EQ(task.attempt(), 2);
}

TEST_F(CoordinatorTest, ItsOwnAbsenceEndsNoLease) {
  const std::string id = coordinator->submit(job_request(0), now).id();
  orders(worker("a"));
  now += 1h;
  pass(9s);
  now += 1h;
  restart();
  pass(9s);
  EXPECT_EQ(status(id).tasks(0).state(), v1::TASK_STATE_RUNNING);
  pass(2s);
  EXPECT_EQ(status(id).tasks(0).failure().first().end().outcome(), v1::OUTCOME_LOST);
}

TEST_F(CoordinatorTest, GangKeepsItsPlaceWhileWorkersReconnect) {
  const std::string large = coordinator->submit(job_request(0, 2), now).id();
  coordinator->heartbeat(worker("a"), now);
  coordinator->heartbeat(worker("b"), now);
  coordinator->submit(job_request(1), now);

  restart();
  EXPECT_THAT(orders(worker("a")), SizeIs(0));
  EXPECT_EQ(orders(worker("b")).at(0).id().job_id(), large);
}

TEST_F(CoordinatorTest, NothingIsOrderedThatCouldNotBeStored) {
  const testing::ScratchFolder folder;
  store.emplace(folder.path());
  restart();
  coordinator->heartbeat(worker("a"), now);
  const std::string id = coordinator->submit(job_request(0), now).id();

  Database other(folder / "state.db");
  other.script("CREATE TRIGGER full BEFORE UPDATE OF status ON jobs BEGIN SELECT RAISE(FAIL, 'disk is full'); END");
  EXPECT_THAT([&] { coordinator->tick(now); }, ThrowsMessage<std::runtime_error>(HasSubstr("disk is full")));
  EXPECT_THAT(coordinator->heartbeat(worker("a"), now).orders(), SizeIs(0));
  EXPECT_EQ(status(id).state(), v1::JOB_STATE_QUEUED);

  other.script("DROP TRIGGER full");
  EXPECT_EQ(orders(worker("a")).at(0).id().attempt(), 1);
  v1::ReadLogRequest log;
  log.set_id(id);
  EXPECT_THAT(reader().read_log(log).lines(), SizeIs(1));
}

TEST_F(CoordinatorTest, MetricSeriesDoNotGrowWithTheJobsThatCameAndWent) {
  const auto count_series = [&] {
    prometheus::Registry present;
    reader().describe(present, now);
    size_t count = 0;
    for (const auto* registry : {&present, coordinator->metrics().registry().get()}) {
      for (const auto& family : registry->Collect()) count += family.metric.size();
    }
    return count;
  };
  coordinator->heartbeat(worker("a"), now);
  const size_t at_first = count_series();
  size_t after_a_hundred = 0;
  for (int number = 0; number < 1000; ++number) {
    v1::CancelJobRequest cancel;
    cancel.set_id(coordinator->submit(job_request(number), now).id());
    const v1::RankOrder order = orders(worker("a")).at(0);
    ASSERT_TRUE(number % 100 != 0 || count_series() > at_first);
    coordinator->cancel(cancel, now);
    coordinator->heartbeat(finished(worker("a"), order), now);
    if (number == 99) after_a_hundred = count_series();
  }
  EXPECT_EQ(count_series(), after_a_hundred);
  now += kLingering + 1s;
  EXPECT_EQ(count_series(), at_first);
}

/// A worker that does as it is told, and whose ranks end at random.
struct SimulatedWorker {
  v1::HeartbeatRequest next;
  std::map<std::string, int> slots;
  int silent_for = 0;

  void obey(const v1::HeartbeatResponse& response, std::mt19937& random, bool with_faults) {
    const auto before = next.ranks();
    next.clear_ranks();
    std::set<int> taken;
    for (const v1::RankOrder& order : response.orders()) {
      const std::string key = order.id().ShortDebugString();
      const auto held = std::ranges::find(before, key, [](auto& rank) { return rank.id().ShortDebugString(); });
      ASSERT_EQ(order.has_assignment(), held == before.end());
      if (order.has_assignment()) {
        ASSERT_TRUE(slots.emplace(key, order.assignment().slot()).second) << "started twice";
      }
      ASSERT_TRUE(taken.insert(slots.at(key)).second && slots.at(key) < next.worker().slots());

      v1::RankReport& report = *next.add_ranks();
      *report.mutable_id() = order.id();
      if (order.command() == v1::RankOrder::COMMAND_KILL) {
        report.mutable_end()->set_outcome(v1::OUTCOME_KILLED);
      } else if (order.command() == v1::RankOrder::COMMAND_STOP) {
        report.mutable_end()->set_outcome(v1::OUTCOME_STOPPED);
      } else if (random() % 3 == 0) {
        report.mutable_end()->set_outcome(with_faults && random() % 8 == 0 ? v1::OUTCOME_CRASHED : v1::OUTCOME_DONE);
      }
    }
  }
};

TEST_F(CoordinatorTest, SimulatedJobsOutliveFaultsPreemptionPausesAndDraining) {
  int retried = 0;
  for (unsigned seed = 0; seed < 20; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    policy = {.lease = 10s, .retry = {.retries = 1000, .longest_backoff = 2s}, .set_aside = 20s};
    store.emplace(std::nullopt);
    restart();
    std::vector<SimulatedWorker> workers{{worker("a", 1)}, {worker("b", 2)}, {worker("c", 3)}};
    std::map<std::string, bool> cancelled;

    constexpr int kFaultsEnd = 200;
    for (int round = 0; round <= kFaultsEnd || !reader().list_jobs(0, now).jobs().empty(); ++round) {
      ASSERT_LT(round, 2000);
      const auto happens = [&](int one_in) { return round < kFaultsEnd && random() % one_in == 0; };
      if (happens(15)) {
        const int ranks = 1 + random() % 6;
        const int priority = random() % 3;
        cancelled[coordinator->submit(job_request(round, ranks, priority, 1 + random() % ranks), now).id()] = false;
      }
      if (happens(40) && !cancelled.empty()) {
        auto& [id, is_cancelled] = *std::next(cancelled.begin(), random() % cancelled.size());
        v1::CancelJobRequest request;
        request.set_id(id);
        coordinator->cancel(request, now);
        is_cancelled = true;
      }
      if (happens(30)) restart();
      const v1::ListJobsResponse live = reader().list_jobs(0, now);
      for (const v1::JobSummary& job : live.jobs()) {
        if (cancelled.at(job.id())) continue;
        if (happens(100)) coordinator->pause(job.id(), now);
        if (happens(10) || round == kFaultsEnd) coordinator->resume(job.id(), now);
      }
      const v1::ListWorkersResponse known = reader().list_workers(now);
      for (const v1::WorkerSummary& summary : known.workers()) {
        v1::DrainWorkerRequest request;
        request.set_name(summary.worker().name());
        request.set_undo(summary.drained());
        if (summary.drained() ? random() % 10 == 0 : happens(100)) coordinator->drain(request, now);
      }
      for (SimulatedWorker& simulated : workers) {
        if (happens(100)) simulated.silent_for = random() % 40;
        if (simulated.silent_for-- > 0) continue;
        const v1::HeartbeatResponse response = coordinator->heartbeat(simulated.next, now);
        const bool reply_is_lost = happens(10);
        if (reply_is_lost) continue;
        ASSERT_NO_FATAL_FAILURE(simulated.obey(response, random, round < kFaultsEnd));
      }
      pass(500ms);
    }

    for (const auto& [id, is_cancelled] : cancelled) {
      const v1::JobStatus job = status(id);
      EXPECT_TRUE(job.state() == v1::JOB_STATE_SUCCEEDED || (is_cancelled && job.state() == v1::JOB_STATE_CANCELLED));
      for (const v1::TaskStatus& task : job.tasks()) {
        retried += task.attempt() > 1 ? 1 : 0;
        for (const v1::TaskStatus& earlier : job.tasks()) {
          if (!task.has_started_at() || std::ranges::count(task.plan().after(), earlier.name()) == 0) continue;
          EXPECT_EQ(earlier.state(), v1::TASK_STATE_SUCCEEDED);
          EXPECT_LE(to_time(earlier.ended_at()), to_time(task.started_at()));
        }
      }
    }
  }
  EXPECT_GT(retried, 20);
}

}  // namespace
}  // namespace sla2::coordinator
