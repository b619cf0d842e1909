#pragma once

#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include "coordinator/job_change.h"
#include "coordinator/metrics.h"
#include "coordinator/policy.h"
#include "coordinator/scheduler.h"
#include "coordinator/store.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// There is no such job or worker.
class NotFound : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

class QueueFull : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A newer worker has taken this one's name.
class WorkerReplaced : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

inline Standing standing_of(const StoredJob& job) { return {job.status.priority(), job.sequence}; }

/// The queue and the workers, without a network or a clock. Safe to call from any thread.
/// A change is stored before it shows in any answer; if the store fails, the call throws and nothing has changed.
class Coordinator {
 public:
  /// Takes up what the store holds. Its workers get a new lease.
  Coordinator(Store& store, const Policy& policy, Time now);

  /// Throws InputError or QueueFull.
  v1::SubmitJobResponse submit(const v1::SubmitJobRequest& request, Time now);
  v1::JobStatus job(const std::string& id);
  v1::ListJobsResponse list_jobs(int ended);
  void cancel(const v1::CancelJobRequest& request, Time now);
  /// These two throw InputError if the job has ended, or is about to.
  void pause(const std::string& id, Time now);
  void resume(const std::string& id, Time now);
  v1::ReadLogResponse read_log(const v1::ReadLogRequest& request);
  v1::ListWorkersResponse list_workers(Time now);
  void drain(const v1::DrainWorkerRequest& request, Time now);

  v1::HeartbeatResponse heartbeat(const v1::HeartbeatRequest& request, Time now);

  /// Ends leases and starts tasks. Call it many times in the span of a lease.
  /// Gives the time that its scheduling pass took, if there was need of one.
  std::optional<Duration> tick(Time now);

  const Metrics& metrics() const { return metrics_; }
  /// Adds the metrics of the present state.
  void describe(prometheus::Registry& registry, Time now);

 private:
  struct Worker {
    v1::Worker offer;
    Time heard_at;
    Time lease_ends;
    /// It was heard lately, and by this process. Others keep their ranks but get no new ones.
    bool responsive = false;
  };

  /// A rank of an attempt that holds slots.
  struct HeldRank {
    StoredJob* job;
    int task_index;
    const v1::TaskStatus* task;
    const v1::RankStatus* rank;
  };

  /// A task that asks for slots. It holds all that a pass reads and writes, which thus touches no job that only waits.
  struct QueuedTask {
    StoredJob* job;
    int index;
    v1::Device device;
    Snapshot::Task wish;
    /// The id of a worker on which it is likely to fail again, or empty.
    std::string shunned;
    /// What the latest pass decided, and among which slots.
    std::optional<Wait> wait;
    v1::Device offered = v1::DEVICE_UNSPECIFIED;
  };

  /// Changes that are stored together. Jobs go by their ids.
  struct Edit {
    Time now;
    std::map<std::string, JobChange> jobs;
    std::map<std::string, std::vector<v1::LogLine>> logs;
    std::vector<v1::Worker> new_offers;
    std::vector<std::string> gone_workers;
    std::map<std::string, v1::WorkerRecord> records;
  };

  struct Pool;

  JobChange& change(Edit& edit, const StoredJob& job) const;
  void commit(Edit& edit);
  void remember(StoredJob job);
  StoredJob forget(const std::string& id);
  const StoredJob& unended_job(const std::string& id);
  v1::JobStatus find_status(const std::string& id);
  std::vector<HeldRank> ranks_on(const std::string& worker_id);

  // In scheduling_pass.cpp.
  void enqueue(StoredJob& job, int task_index);
  /// Fills in why the task waits, if the scheduler has said.
  void add_reason(v1::TaskStatus& task, const StoredJob& job, int task_index) const;
  void run_scheduler(Time now);
  Pool gather_workers(v1::Device device, Time now) const;
  void carry_out(Edit& edit, const Pool& pool);

  // In heartbeat.cpp.
  void take_reports(const v1::HeartbeatRequest& request, Time now);
  v1::HeartbeatResponse give_orders(const v1::HeartbeatRequest& request, Time now);
  Duration heartbeat_interval() const;

  // In roster.cpp.
  void admit(const v1::HeartbeatRequest& request, Time now);
  void vacate(Edit& edit, const v1::Worker& worker, std::string_view why);
  void watch_leases(Time now);
  void lose(Edit& edit, const Worker& worker, const std::string& why);
  /// Adds what the edit's jobs show of their workers.
  void judge_workers(Edit& edit) const;
  const v1::WorkerRecord& record_of(const std::string& name) const;
  v1::WorkerRecord& change_record(Edit& edit, const std::string& name) const;
  bool is_set_aside(const v1::WorkerRecord& record, Time now) const;
  std::vector<v1::WorkerSummary> worker_summaries(Time now);

  Store& store_;
  const Policy policy_;
  Metrics metrics_;

  std::mutex mutex_;
  /// The jobs that have not ended, by id, and indexes of them.
  std::map<std::string, StoredJob> jobs_;
  std::map<std::pair<Standing, int>, QueuedTask> queue_;
  std::map<Standing, StoredJob*> holding_slots_;
  std::map<std::string, const StoredJob*> by_output_;
  std::map<std::string, std::set<std::string>> by_worker_;
  std::map<std::string, Worker> workers_;
  /// By name, of the workers that are drained or have failures.
  std::map<std::string, v1::WorkerRecord> records_;
  Time last_tick_;
  /// Until this time the scheduler would decide as it last did.
  Time settled_until_ = Time::min();
};

}  // namespace sla2::coordinator
