#include <prometheus/metric_family.h>

#include <optional>

#include "coordinator/job_metrics.h"
#include "tests/coordinator/fixture.h"

namespace sla2::coordinator {
namespace {

class MetricsTest : public CoordinatorTest {
 protected:
  /// Over the family's series that have this value in a label. Nothing if it has none.
  std::optional<double> sum(const std::string& name, const std::string& label = "") const {
    prometheus::Registry present;
    reader().describe(present, now);
    std::optional<double> total;
    for (const auto* registry : {&present, coordinator->metrics().registry().get()}) {
      for (const auto& family : registry->Collect()) {
        for (const auto& series : family.metric) {
          const bool has_label = std::ranges::count(series.label, label, &prometheus::ClientMetric::Label::value) > 0;
          if (family.name != name || !(label.empty() || has_label)) continue;
          total = total.value_or(0) + series.counter.value + series.gauge.value;
        }
      }
    }
    return total;
  }

  void start() { gang = run_until("pretrain", {only}); }
  void tell(const v1::RankReport& news) {
    report(only, gang, news);
    coordinator->tick(now);
  }

  const v1::HeartbeatRequest only = worker("only");
  const std::string id = coordinator->submit(job_request(0), now).id();
  std::vector<v1::RankOrder> gang;
};

TEST_F(MetricsTest, AFaultLosesTheWorkSinceTheSnapshotAndTheWaitEvenOverARestart) {
  policy.retry.backoff = 7s;
  restart();
  start();
  pass(100s, {only});
  v1::RankReport checkpoint = saved(1);
  checkpoint.mutable_last_saved()->set_write_seconds(10);
  tell(checkpoint);
  pass(30s, {only});
  tell(ended(v1::OUTCOME_CRASHED));
  start();
  pass(5s, {only});
  tell(ended(v1::OUTCOME_CRASHED));
  EXPECT_EQ(sum("sla2_task_lost_seconds_total"), 10 + 30 + 7 + 5);
  EXPECT_EQ(sum("sla2_slot_seconds_total", "redone"), 10 + 30 + 5);

  restart();
  EXPECT_EQ(sum("sla2_job_lost_seconds_total"), 10 + 30 + 7 + 5);
  EXPECT_EQ(sum("sla2_job_slot_seconds", "redone"), 10 + 30 + 5);
  EXPECT_EQ(sum("sla2_job_restarts_total", "crashed"), 2);
}

TEST_F(MetricsTest, PreemptionIsARestartButNoFault) {
  start();
  coordinator->submit(job_request(1, 1, 1), now);
  pass(100s, {only});
  tell(ended(v1::OUTCOME_STOPPED));
  now += 1h;
  EXPECT_EQ(sum("sla2_queue_longest_wait_seconds"), 3600);
  EXPECT_EQ(sum("sla2_job_wait_seconds", id), 3600);
  EXPECT_EQ(sum("sla2_job_restarts_total"), 1);
  EXPECT_EQ(sum("sla2_job_lost_seconds_total"), 0);
}

TEST_F(MetricsTest, AJobsResultsOutlastItForAWhile) {
  EXPECT_EQ(sum("sla2_job_info"), std::nullopt);
  start();
  v1::RankReport news;
  news.mutable_last_step()->set_step(3);
  tell(news);
  EXPECT_EQ(sum("sla2_task_step_skipped"), 1);
  EXPECT_EQ(sum("sla2_task_loss"), std::nullopt);
  news.mutable_last_step()->set_loss(0.5);
  news.mutable_calibrated()->set_error_after(0.25);
  tell(news);
  EXPECT_EQ(sum("sla2_task_loss"), 0.5);
  cancel(id);
  tell(ended(v1::OUTCOME_STOPPED));
  EXPECT_EQ(sum("sla2_task_loss"), std::nullopt);
  EXPECT_EQ(sum("sla2_calibration_error_ratio"), 0.25);
  now += kLingering;
  EXPECT_EQ(sum("sla2_calibration_error_ratio"), std::nullopt);
}

TEST_F(MetricsTest, AFailedJobStandsOutFromAFloodOfOthersAndOverARestart) {
  start();
  tell(ended(v1::OUTCOME_PERMANENT));
  now += 1s;
  for (int number = 1; number < 100; ++number) cancel(coordinator->submit(job_request(number), now).id());
  restart();
  EXPECT_EQ(sum("sla2_job_state"), kMostLingeringJobs);
  EXPECT_EQ(sum("sla2_job_state", "failed"), 1);
  EXPECT_EQ(sum("sla2_job_state", id), 1);
}

TEST_F(MetricsTest, AWorkerIsLostIfItIsReplacedWithRanksOnItOrFallsSilent) {
  start();
  for (const char* name : {"idle", "only"}) {
    coordinator->heartbeat(worker(name), now);
    v1::HeartbeatRequest successor = worker(name);
    successor.mutable_worker()->set_id(std::string("new ") + name);
    successor.set_joining(true);
    coordinator->heartbeat(successor, now);
  }
  EXPECT_EQ(sum("sla2_worker_lost", "only"), 1);
  EXPECT_EQ(sum("sla2_worker_lost", "idle"), 0);
  pass(11s);
  EXPECT_EQ(sum("sla2_worker_lost", "idle"), 1);
  now += kLingering;
  EXPECT_EQ(sum("sla2_worker_lost"), std::nullopt);
}

}  // namespace
}  // namespace sla2::coordinator
