#include "coordinator/metrics.h"

#include <gtest/gtest.h>
#include <prometheus/metric_family.h>

#include <optional>

#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

using namespace std::chrono_literals;

/// Takes one job of one task through its changes.
class MetricsTest : public testing::Test {
 protected:
  MetricsTest() { submit("first"); }

  v1::TaskStatus& task() { return *job_.mutable_tasks(0); }

  void submit(const std::string& id) {
    job_.Clear();
    job_.set_id(id);
    job_.set_state(v1::JOB_STATE_QUEUED);
    job_.add_tasks()->set_state(v1::TASK_STATE_WAITING);
    *task().mutable_ready_at() = to_timestamp(now_);
  }

  void move_to(v1::TaskState state, v1::JobState job_state) {
    const v1::JobStatus before = job_;
    task().set_state(state);
    job_.set_state(job_state);
    if (state == v1::TASK_STATE_RUNNING) {
      task().set_attempt(task().attempt() + 1);
      *task().mutable_attempt_started_at() = to_timestamp(now_);
    }
    metrics_.count_change(before, job_, now_);
  }

  void start() { move_to(v1::TASK_STATE_RUNNING, v1::JOB_STATE_RUNNING); }
  void finish() { move_to(v1::TASK_STATE_SUCCEEDED, v1::JOB_STATE_SUCCEEDED); }

  void requeue(v1::RestartCause cause, Duration backoff = {}) {
    task().set_restart_cause(cause);
    *task().mutable_ready_at() = to_timestamp(now_ + backoff);
    move_to(v1::TASK_STATE_WAITING, v1::JOB_STATE_QUEUED);
  }

  void crash(Duration backoff = {}) {
    task().mutable_failure()->set_attempt(task().attempt());
    requeue(v1::RESTART_CAUSE_CRASHED, backoff);
  }

  std::vector<prometheus::MetricFamily> scrape() const {
    prometheus::Registry registry;
    std::vector<const v1::JobStatus*> live;
    if (!has_ended(job_.state())) live.push_back(&job_);
    metrics_.describe(registry, live, {}, now_);
    auto families = registry.Collect();
    for (const auto& family : metrics_.registry()->Collect()) families.push_back(family);
    return families;
  }

  /// Over the family's series. Nothing if it has none.
  std::optional<double> sum(const std::string& name) const {
    std::optional<double> total;
    for (const auto& family : scrape()) {
      if (family.name != name) continue;
      for (const auto& series : family.metric) total = total.value_or(0) + series.counter.value + series.gauge.value;
    }
    return total;
  }

  size_t count_series() const {
    size_t count = 0;
    for (const auto& family : scrape()) count += family.metric.size();
    return count;
  }

  Metrics metrics_;
  v1::JobStatus job_;
  Time now_{1000h};
};

TEST_F(MetricsTest, AFaultLosesTheWorkSinceTheSnapshotAndTheWait) {
  start();
  now_ += 100s;
  *task().mutable_saved_at() = to_timestamp(now_);
  task().mutable_last_saved()->set_write_seconds(10);
  now_ += 30s;
  crash(2s);
  now_ += 7s;
  start();
  EXPECT_EQ(sum("sla2_job_lost_seconds_total"), 10 + 30 + 7);

  now_ += 5s;
  crash();
  EXPECT_EQ(sum("sla2_job_lost_seconds_total"), 47 + 5);
  EXPECT_EQ(sum("sla2_task_lost_seconds_total"), 47 + 5);
  EXPECT_EQ(sum("sla2_job_restarts_total"), 2);
}

TEST_F(MetricsTest, PreemptionIsARestartButNoFault) {
  start();
  crash();
  start();
  now_ += 100s;
  requeue(v1::RESTART_CAUSE_PREEMPTED);
  now_ += 1h;
  EXPECT_EQ(sum("sla2_queue_longest_wait_seconds"), 3600);
  start();
  EXPECT_EQ(sum("sla2_job_restarts_total"), 2);
  EXPECT_EQ(sum("sla2_job_lost_seconds_total"), 0);
}

TEST_F(MetricsTest, AJobsResultsOutlastItForAWhile) {
  EXPECT_EQ(sum("sla2_job_info"), std::nullopt);
  start();
  task().mutable_last_step()->set_loss(0.5);
  EXPECT_EQ(sum("sla2_task_loss"), 0.5);
  task().mutable_calibrated()->set_error_after(0.25);
  finish();
  EXPECT_EQ(sum("sla2_task_loss"), std::nullopt);
  EXPECT_EQ(sum("sla2_calibration_error_ratio"), 0.25);
  now_ += Metrics::kLingering;
  EXPECT_EQ(sum("sla2_calibration_error_ratio"), std::nullopt);
}

TEST_F(MetricsTest, ASkippedStepHasNoLoss) {
  start();
  task().mutable_last_step()->set_step(3);
  EXPECT_EQ(sum("sla2_task_step_skipped"), 1);
  EXPECT_EQ(sum("sla2_task_loss"), std::nullopt);
}

TEST_F(MetricsTest, SeriesStayBoundedAsJobsComeAndGo) {
  const size_t at_first = count_series();
  size_t when_full = 0;
  for (size_t number = 1; number <= 1000; ++number) {
    submit(std::to_string(number));
    start();
    crash();
    start();
    finish();
    if (number == Metrics::kMostLingeringJobs) when_full = count_series();
  }
  EXPECT_GT(when_full, at_first);
  EXPECT_EQ(count_series(), when_full);
  now_ += Metrics::kLingering;
  EXPECT_EQ(count_series(), at_first);
}

}  // namespace
}  // namespace sla2::coordinator
