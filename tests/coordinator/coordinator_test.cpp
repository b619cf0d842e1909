#include "coordinator/coordinator.h"

#include <gmock/gmock.h>
#include <spdlog/spdlog.h>

#include <random>

#include "common/error.h"
#include "common/job_file.h"
#include "coordinator/shared/messages.h"
#include "tests/support/scratch_folder.h"

namespace sla2::coordinator {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;
using ::testing::SizeIs;
using ::testing::ThrowsMessage;

/// Prepare, a gang of `ranks` for pretraining, and two levels.
v1::SubmitJobRequest job_request(int number, int ranks = 1) {
  v1::SubmitJobRequest request;
  request.set_request_id(std::to_string(number));
  v1::Job& job = *request.mutable_job();
  job.set_name("job");
  job.set_output(fmt::format("/runs/{}", number));
  job.set_ranks(ranks);
  job.mutable_model()->set_base("/model");
  job.mutable_data()->set_path("/clips");
  job.mutable_pretrain();
  job.mutable_calibrate()->add_sparsity(0.9);
  job.mutable_calibrate()->add_sparsity(0.97);
  job = resolve_job(job);
  return request;
}

v1::HeartbeatRequest worker(const std::string& name, int slots = 1) {
  v1::HeartbeatRequest request;
  v1::Worker& offer = *request.mutable_worker();
  offer.set_id(name);
  offer.set_name(name);
  offer.set_host(name);
  offer.set_slots(slots);
  offer.set_threads(1);
  return request;
}

/// The worker's next heartbeat, after this rank has finished.
v1::HeartbeatRequest finished(v1::HeartbeatRequest request, const v1::RankOrder& order) {
  v1::RankReport& report = *request.add_ranks();
  *report.mutable_id() = order.id();
  report.mutable_end()->set_outcome(v1::OUTCOME_DONE);
  return request;
}

class CoordinatorTest : public ::testing::Test {
 protected:
  CoordinatorTest() {
    spdlog::set_level(spdlog::level::off);
    restart();
  }

  void restart() { coordinator.emplace(*store, Policy{.lease = 10s}, now); }

  /// Lets time pass, with heartbeats from these workers alone.
  void pass(Duration span, const std::vector<v1::HeartbeatRequest>& workers = {}) {
    for (const Time end = now + span; now < end; coordinator->tick(now)) {
      now += 500ms;
      for (const v1::HeartbeatRequest& request : workers) coordinator->heartbeat(request, now);
    }
  }

  /// What the worker is told after a scheduling pass.
  auto orders(const v1::HeartbeatRequest& request) {
    pass(500ms, {request});
    return coordinator->heartbeat(request, now).orders();
  }

  Time now = Time(1000h);
  std::optional<Store> store{std::in_place, std::nullopt};
  std::optional<Coordinator> coordinator;
};

TEST_F(CoordinatorTest, RefusesJobsThatItCannotRunAsMeant) {
  v1::SubmitJobRequest unresolved = job_request(0);
  unresolved.mutable_job()->set_output("relative");
  EXPECT_THROW(coordinator->submit(unresolved, now), InputError);

  v1::SubmitJobRequest newer = job_request(0);
  v1::Calibrate& section = *newer.mutable_job()->mutable_calibrate();
  v1::Calibrate::GetReflection()->MutableUnknownFields(&section)->AddVarint(999, 1);
  EXPECT_THAT([&] { coordinator->submit(newer, now); }, ThrowsMessage<InputError>(HasSubstr("newer sla2")));
}

TEST_F(CoordinatorTest, ReplacedAttemptHasNoSay) {
  const std::string id = coordinator->submit(job_request(0), now);
  const v1::RankOrder old = orders(worker("a")).at(0);
  pass(12s, {worker("b")});
  EXPECT_THAT(orders(finished(worker("a"), old)), SizeIs(0));
  const v1::TaskStatus task = coordinator->job(id).tasks(0);
  EXPECT_EQ(task.state(), v1::TASK_STATE_RUNNING);
  EXPECT_EQ(task.attempt(), 2);
}

TEST_F(CoordinatorTest, ItsOwnAbsenceEndsNoLease) {
  const std::string id = coordinator->submit(job_request(0), now);
  orders(worker("a"));
  now += 1h;
  pass(9s);
  now += 1h;
  restart();
  pass(9s);
  EXPECT_EQ(coordinator->job(id).tasks(0).state(), v1::TASK_STATE_RUNNING);
  pass(2s);
  EXPECT_EQ(coordinator->job(id).tasks(0).failure().first().end().outcome(), v1::OUTCOME_LOST);
}

TEST_F(CoordinatorTest, GangKeepsItsPlaceWhileWorkersReconnect) {
  const std::string large = coordinator->submit(job_request(0, 2), now);
  const v1::RankOrder prepare = orders(worker("a")).at(0);
  coordinator->heartbeat(worker("b"), now);
  coordinator->heartbeat(finished(worker("a"), prepare), now);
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
  const std::string id = coordinator->submit(job_request(0), now);

  Database other(folder / "state.db");
  other.script("CREATE TRIGGER full BEFORE UPDATE OF status ON jobs BEGIN SELECT RAISE(FAIL, 'disk is full'); END");
  EXPECT_THAT([&] { coordinator->tick(now); }, ThrowsMessage<std::runtime_error>(HasSubstr("disk is full")));
  EXPECT_THAT(coordinator->heartbeat(worker("a"), now).orders(), SizeIs(0));
  EXPECT_EQ(coordinator->job(id).state(), v1::JOB_STATE_QUEUED);

  other.script("DROP TRIGGER full");
  EXPECT_EQ(orders(worker("a")).at(0).id().attempt(), 1);
  v1::ReadLogRequest log;
  log.set_id(id);
  EXPECT_THAT(coordinator->read_log(log).lines(), SizeIs(1));
}

TEST_F(CoordinatorTest, MetricSeriesDoNotGrowWithTheJobsThatCameAndWent) {
  const auto count_series = [&] {
    prometheus::Registry present;
    coordinator->describe(present);
    size_t count = 0;
    for (const auto* registry : {&present, coordinator->metrics().registry().get()}) {
      for (const auto& family : registry->Collect()) count += family.metric.size();
    }
    return count;
  };
  const size_t at_first = count_series();
  for (int number = 0; number < 1000; ++number) {
    v1::CancelJobRequest cancel;
    cancel.set_id(coordinator->submit(job_request(number), now));
    const v1::RankOrder order = orders(worker("a")).at(0);
    ASSERT_GT(count_series(), at_first);
    coordinator->cancel(cancel, now);
    coordinator->heartbeat(finished(worker("a"), order), now);
  }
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

TEST_F(CoordinatorTest, SimulatedJobsOutliveLostRepliesPartitionsAndRestarts) {
  int retried = 0;
  for (unsigned seed = 0; seed < 20; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    const Policy policy{.lease = 10s, .retry = {.retries = 1000, .longest_backoff = 2s}};
    store.emplace(std::nullopt);
    coordinator.emplace(*store, policy, now);
    std::vector<SimulatedWorker> workers{{worker("a", 1)}, {worker("b", 2)}, {worker("c", 3)}};
    std::map<std::string, bool> cancelled;

    constexpr int kFaultsEnd = 200;
    for (int round = 0; round < kFaultsEnd || !coordinator->list_jobs(0).jobs().empty(); ++round) {
      ASSERT_LT(round, 2000);
      const auto happens = [&](int one_in) { return round < kFaultsEnd && random() % one_in == 0; };
      if (happens(15)) cancelled[coordinator->submit(job_request(round, 1 + random() % 6), now)] = false;
      if (happens(40) && !cancelled.empty()) {
        auto& [id, is_cancelled] = *std::next(cancelled.begin(), random() % cancelled.size());
        v1::CancelJobRequest request;
        request.set_id(id);
        coordinator->cancel(request, now);
        is_cancelled = true;
      }
      if (happens(30)) coordinator.emplace(*store, policy, now);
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
      const v1::JobStatus job = coordinator->job(id);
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
