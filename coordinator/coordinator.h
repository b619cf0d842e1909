#pragma once

#include <limits>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "coordinator/board.h"
#include "coordinator/caller.h"
#include "coordinator/errors.h"
#include "coordinator/job_change.h"
#include "coordinator/metrics.h"
#include "coordinator/owners.h"
#include "coordinator/policy.h"
#include "coordinator/reader.h"
#include "coordinator/scheduler.h"
#include "coordinator/store.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

inline Standing standing_of(const StoredJob& job) { return {job.status.priority(), job.sequence}; }

/// The queue and the workers, without a network or a clock. Safe to call from any thread.
/// A change is stored before it shows in any answer; if the store fails, the call throws and nothing has changed.
///
/// Only changes take its lock. A heartbeat costs what its own ranks do, except at the few turns of an attempt's life.
class Coordinator {
 public:
  /// Takes up what the store holds. Its workers get a new lease.
  Coordinator(Store& store, const Policy& policy, Time now);

  /// The job is the caller's. Throws InputError, Forbidden or QueueFull.
  v1::SubmitJobResponse submit(const v1::SubmitJobRequest& request, Time now,
                               const Caller& caller = Caller::unnamed_admin());
  void cancel(const v1::CancelJobRequest& request, Time now);
  /// These three throw InputError if the job has ended, or is about to.
  void pause(const std::string& id, Time now);
  void resume(const std::string& id, Time now);
  void set_priority(const std::string& id, int priority, Time now, const Caller& caller = Caller::unnamed_admin());
  void drain(const v1::DrainWorkerRequest& request, Time now);
  void cordon(const std::string& name, Time now);
  /// For a state from a backup, whose attempts may have ended long ago. Those that still run save, at no cost in
  /// retries. Nothing starts until the workers have had time to say what they run. A restart meanwhile does not
  /// end this.
  void take_as_restored(Time now);

  /// These three throw InputError, or NotFound.
  void add_user(v1::User user, const std::string& token_hash);
  v1::User update_user(const v1::UpdateUserRequest& request, const std::optional<std::string>& token_hash);
  v1::RemoveUserResponse remove_user(const std::string& name);

  v1::HeartbeatResponse heartbeat(const v1::HeartbeatRequest& request, Time now);

  /// Ends leases and starts tasks. Call it many times in the span of a lease.
  /// Gives the time that its scheduling pass took, if there was need of one.
  std::optional<Duration> tick(Time now);

  const Reader& reader() const { return reader_; }
  const Metrics& metrics() const { return metrics_; }

 private:
  /// A job's ranks on one worker that were started by a coordinator that knew more than this one's state does.
  struct Strays {
    std::string output;
    /// The least among those that run.
    double still_seconds = std::numeric_limits<double>::infinity();
  };

  struct Worker {
    v1::Worker offer;
    Time heard_at;
    Time lease_ends;
    /// It was heard lately, and by this process. Others keep their ranks but get no new ones.
    bool responsive = false;
    /// This process has heard it at all. Otherwise it is only a record, which may be an old one.
    bool is_confirmed = false;
    /// By job.
    std::map<std::string, Strays> strays;
  };

  struct LiveJob : StoredJob {
    /// For each task that holds slots, the still_seconds of its ranks that have not ended.
    std::map<int, std::multiset<double>> stillness;
  };

  /// A rank of an attempt that holds slots.
  struct HeldRank {
    LiveJob* job;
    int task_index;
    v1::TaskStatus* task;
    v1::RankStatus* rank;

    std::multiset<double>& gang_stillness() const { return job->stillness.at(task_index); }
  };

  /// A task that asks for slots. It holds all that a pass reads, which thus touches no job that only waits.
  struct QueuedTask {
    StoredJob* job;
    int index;
    v1::Device device;
    Snapshot::Task wish;
    /// The id of a worker on which it is likely to fail again, or empty.
    std::string shunned;
  };

  /// Changes that are stored together. Jobs go by their ids.
  struct Edit {
    Time now;
    std::map<std::string, JobChange> jobs;
    /// Of other jobs, by task and rank: the ends that change nothing else.
    std::map<std::string, std::map<int, std::map<int, v1::RankEnd>>> rank_ends;
    std::map<std::string, std::vector<v1::LogLine>> logs;
    std::vector<v1::Worker> new_offers;
    std::vector<std::string> gone_workers;
    std::map<std::string, v1::WorkerRecord> records;
  };

  struct Pool;
  class Reports;

  const StoredJob& unended_job(const std::string& id) const;
  v1::JobSummary stored_summary(const std::string& id) const;
  void check_quota(const std::vector<v1::Task>& tasks, const std::string& owner) const;
  bool is_restoring(Time now) const;
  void store_pulse(Time now, bool durable);

  // In commit.cpp.
  JobChange& change(Edit& edit, const StoredJob& job) const;
  void end_rank(Edit& edit, const HeldRank& held, const v1::RankEnd& end) const;
  void commit(Edit& edit);
  void write(const Edit& edit);
  void apply(const Edit& edit);
  void remember(StoredJob job);
  StoredJob forget(const std::string& id);
  void keep_record(const v1::WorkerRecord& record);
  void post(const StoredJob& job);
  std::vector<HeldRank> ranks_on(const std::string& worker_id) const;

  // In scheduling_pass.cpp.
  void enqueue(StoredJob& job, int task_index);
  void run_scheduler(Time now);
  Pool gather_workers(v1::Device device, Time now) const;
  void carry_out(Edit& edit, const Pool& pool, const std::vector<Decision>& decisions);
  void grow_gangs(Edit& edit, const Pool& pool, const std::vector<Decision>& decisions);

  // In heartbeat.cpp.
  void take_reports(const std::string& worker_id, const Reports& reports, Time now);
  v1::HeartbeatResponse give_orders(const v1::Worker& offer, const Reports& reports, Time now) const;
  void stop_strays(const v1::HeartbeatRequest& request, v1::HeartbeatResponse& response, Time now);
  double stillness_of_strays(const std::string& job_id) const;
  v1::RankEnd as_counted(const v1::TaskStatus& task, v1::RankEnd end) const;
  Duration heartbeat_interval() const;

  // In roster.cpp.
  void admit(const v1::HeartbeatRequest& request, Time now);
  void vacate(Edit& edit, const v1::Worker& worker, std::string_view why);
  void watch_leases(Time now);
  void end_ranks_on(Edit& edit, const Worker& worker, v1::Outcome outcome, const std::string& why) const;
  void lose(Edit& edit, const Worker& worker, const std::string& why);
  /// Adds what the edit's jobs show of their workers.
  void judge_workers(Edit& edit) const;
  /// Null if the name has only a record. Throws NotFound if it has not even that.
  const Worker* find_worker(const std::string& name) const;
  const v1::WorkerRecord& record_of(const std::string& name) const;
  v1::WorkerRecord& change_record(Edit& edit, const std::string& name) const;

  // In users.cpp.
  StoredUser known_user(const std::string& name) const;
  void put_user(const StoredUser& stored);
  void post(const StoredUser& stored);

  Store& store_;
  const Policy policy_;
  Metrics metrics_;
  Board board_;
  const Reader reader_;

  std::mutex mutex_;
  /// The jobs that have not ended, by id, and indexes of them.
  std::map<std::string, LiveJob> jobs_;
  std::map<std::pair<Standing, int>, QueuedTask> queue_;
  std::map<Standing, StoredJob*> holding_slots_;
  std::map<std::string, const StoredJob*> by_output_;
  /// By the ids of the worker and the job.
  std::map<std::string, std::map<std::string, std::vector<HeldRank>>> by_worker_;
  /// The jobs whose progress is newer than the board's.
  std::set<std::string> unposted_;
  /// The tasks, by job and index, that have reported a checkpoint since the last pass.
  std::set<std::pair<std::string, int>> just_saved_;
  std::map<std::string, Worker> workers_;
  /// By name, those that are not blank.
  std::map<std::string, v1::WorkerRecord> records_;
  Owners owners_;
  Time last_tick_;
  /// The state that this process found knows nothing of the time after this.
  Time known_until_;
  Time last_pulse_;
  /// Present until nothing is left of what the backup knew to be running.
  std::optional<Time> restored_at_;
  /// Until this time the scheduler would decide as it last did.
  Time settled_until_ = Time::min();
};

}  // namespace sla2::coordinator
