// The coordinator's state as the scheduler sees it, and the scheduler's decisions as changes to that state.

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <unordered_map>

#include "coordinator/coordinator.h"
#include "coordinator/placement_rules.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// A pass holds the lock, and storing its changes is most of its work. The next pass takes up the rest.
constexpr size_t kMostJobsChanged = 16;

}  // namespace

/// The slots of one kind of device. The lists name what the snapshot holds at the same index.
struct Coordinator::Pool {
  struct TaskOfJob {
    StoredJob* job;
    int index;
  };

  v1::Device device;
  Snapshot snapshot;
  std::vector<const v1::Worker*> offers;
  std::vector<const QueuedTask*> queue;
  std::vector<TaskOfJob> attempts;
  /// From a worker's id to its index.
  std::unordered_map<std::string_view, int> worker_indexes;

  void add_attempt(StoredJob& job, int index, int owner, int64_t lender) {
    const v1::TaskStatus& task = job.status.tasks(index);
    Snapshot::Attempt attempt{0,
                              standing_of(job),
                              to_time(task.attempt_started_at()),
                              task.state() == v1::TASK_STATE_STOPPING,
                              owner,
                              task.ranks_size(),
                              lender};
    for (const v1::RankStatus& rank : task.ranks()) {
      const auto found = worker_indexes.find(rank.worker_id());
      if (found == worker_indexes.end()) continue;
      Snapshot::Worker& worker = snapshot.workers[found->second];
      std::erase(worker.free, rank.slot());
      if (!worker.silent && !worker.set_aside) ++attempt.slots;
    }
    snapshot.attempts.push_back(attempt);
    attempts.push_back({&job, index});
  }

  std::vector<Board::WaitingTask> left_waiting(const std::vector<Decision>& decisions) const {
    std::vector<Board::WaitingTask> waiting;
    waiting.reserve(decisions.size());
    for (size_t i = 0; i < decisions.size(); ++i) {
      const QueuedTask& queued = *queue[i];
      const auto* wait = std::get_if<Wait>(&decisions[i]);
      if (wait != nullptr) waiting.push_back({{queued.wish.standing, queued.index}, queued.wish, *wait});
    }
    return waiting;
  }
};

void Coordinator::enqueue(StoredJob& job, int task_index) {
  const v1::TaskStatus& task = job.status.tasks(task_index);
  Snapshot::Task wish = gang_bounds(task.plan());
  if (task.preferred_ranks() > 0) wish.most = task.preferred_ranks();
  wish.standing = standing_of(job);
  wish.owner = owners_.index_of(job.status.owner());
  wish.has_lent = task.has_lent();
  wish.waiting_since = to_time(task.waiting_since());
  // A clock that was set back must not hold up a task that has no back-off.
  if (task.failures() > 0) wish.ready_at = to_time(task.ready_at());
  // Time for a worker that is being restarted to return, since another number of ranks rounds differently.
  if (task.preferred_ranks() > 0) wish.insists_until = wish.waiting_since + policy_.lease / 2;
  // One fault may be chance, and is no reason to scatter a gang.
  const v1::RankStatus& blamed = task.failure().first();
  const bool shuns = task.failures() > (blamed.end().outcome() == v1::OUTCOME_BAD_INPUT ? 0 : 1);
  queue_[{wish.standing, task_index}] = {&job, task_index, job.status.device(), wish, shuns ? blamed.worker_id() : ""};
}

void Coordinator::run_scheduler(Time now) {
  Pool gpus = gather_workers(v1::DEVICE_GPU, now);
  Pool processors = gather_workers(v1::DEVICE_CPU, now);
  const v1::Device for_new_jobs = gpus.offers.empty() ? v1::DEVICE_CPU : v1::DEVICE_GPU;

  Time next_due = Time::max();
  const auto wake_at = [&](Time time) {
    if (time > now) next_due = std::min(next_due, time);
  };
  for (const auto& [name, record] : records_) wake_at(to_time(record.failed_at()) + policy_.set_aside);
  for (const auto& [standing, job] : holding_slots_) {
    Pool& pool = job->status.device() == v1::DEVICE_GPU ? gpus : processors;
    for (int index = 0; index < job->status.tasks_size(); ++index) {
      const v1::TaskStatus& task = job->status.tasks(index);
      if (!holds_slots(task.state())) continue;
      const auto lender = jobs_.find(task.borrowed_from());
      pool.add_attempt(*job, index, owners_.index_of(job->status.owner()),
                       lender == jobs_.end() ? 0 : lender->second.sequence);
    }
  }
  gpus.snapshot.owners = processors.snapshot.owners = owners_.at(now);
  // A new attempt would fence off strays before they have saved, also those that no worker has reported yet.
  const Time earliest = restored_at_ ? *restored_at_ + policy_.lease / 2 : Time::min();
  wake_at(earliest);
  std::set<std::string> stray_jobs;
  std::set<std::string> stray_outputs;
  for (const auto& [id, worker] : workers_) {
    for (const auto& [job_id, strays] : worker.strays) {
      stray_jobs.insert(job_id);
      stray_outputs.insert(strays.output);
    }
  }
  const auto has_strays = [&](const StoredJob& job) {
    return stray_jobs.contains(job.status.id()) || stray_outputs.contains(job.spec.output());
  };
  for (const auto& [place, queued] : queue_) {
    const v1::Device device = queued.device != v1::DEVICE_UNSPECIFIED ? queued.device : for_new_jobs;
    Pool& pool = device == v1::DEVICE_GPU ? gpus : processors;
    Time& ready_at = pool.snapshot.queue.emplace_back(queued.wish).ready_at;
    ready_at = !stray_jobs.empty() && has_strays(*queued.job) ? Time::max() : std::max(ready_at, earliest);
    if (!queued.shunned.empty() && pool.worker_indexes.contains(queued.shunned)) {
      pool.snapshot.queue.back().shunned = pool.worker_indexes.at(queued.shunned);
    }
    pool.queue.push_back(&queued);
    wake_at(queued.wish.ready_at);
    wake_at(queued.wish.insists_until);
  }

  Edit edit{now};
  for (const Pool* pool : {&gpus, &processors}) {
    const std::vector<Decision> decisions = schedule(pool->snapshot, now);
    board_.queues.put(pool->device, pool->left_waiting(decisions));
    carry_out(edit, *pool, decisions);
    if (!just_saved_.empty()) grow_gangs(edit, *pool, decisions);
  }
  just_saved_.clear();
  commit(edit);
  settled_until_ = edit.jobs.empty() ? next_due : Time::min();
}

Coordinator::Pool Coordinator::gather_workers(v1::Device device, Time now) const {
  Pool pool{device};
  for (const auto& [id, worker] : workers_) {
    const v1::WorkerRecord& record = record_of(worker.offer.name());
    if (!takes_ranks(worker.offer, record) || device_of(worker.offer) != device) continue;
    std::vector<int> free(worker.offer.slots());
    std::iota(free.begin(), free.end(), 0);
    pool.worker_indexes[id] = std::ssize(pool.offers);
    pool.offers.push_back(&worker.offer);
    // Strays hold slots that no attempt here accounts for.
    const bool is_silent = !worker.responsive || !worker.strays.empty();
    pool.snapshot.workers.push_back(
        {worker.offer.slots(), std::move(free), is_silent, is_set_aside(record, policy_, now)});
  }
  // Where every worker fails, none is worse than another.
  if (std::ranges::all_of(pool.snapshot.workers, &Snapshot::Worker::set_aside)) {
    for (Snapshot::Worker& worker : pool.snapshot.workers) worker.set_aside = false;
  }
  return pool;
}

void Coordinator::carry_out(Edit& edit, const Pool& pool, const std::vector<Decision>& decisions) {
  std::map<size_t, const QueuedTask*> lenders;
  for (size_t i = 0; i < decisions.size(); ++i) {
    const auto* wait = std::get_if<Wait>(&decisions[i]);
    if (wait == nullptr) continue;
    for (const int borrower : wait->borrowers) lenders[borrower] = pool.queue[i];
  }
  for (size_t i = 0; i < decisions.size() && edit.jobs.size() < kMostJobsChanged; ++i) {
    const QueuedTask& queued = *pool.queue[i];
    if (const auto* wait = std::get_if<Wait>(&decisions[i])) {
      for (const int attempt : wait->preempted) {
        change(edit, *pool.attempts[attempt].job)
            .request_stop(pool.attempts[attempt].index, v1::RESTART_CAUSE_PREEMPTED,
                          fmt::format("job {}, which is ahead in the queue, needs its slots", queued.job->status.id()));
      }
      continue;
    }
    Gang gang{.device = pool.device, .threads = std::numeric_limits<int>::max()};
    for (const Seat& seat : std::get<Placement>(decisions[i])) {
      const v1::Worker& offer = *pool.offers[seat.worker];
      v1::RankStatus& rank = gang.ranks.emplace_back();
      rank.set_rank(std::ssize(gang.ranks) - 1);
      rank.set_worker(offer.name());
      rank.set_worker_id(offer.id());
      rank.set_slot(seat.slot);
      gang.threads = std::min(gang.threads, offer.threads());
    }
    if (const auto found = lenders.find(i); found != lenders.end()) {
      const QueuedTask& lender = *found->second;
      gang.lender = lender.job->status.id();
      if (!lender.wish.has_lent) change(edit, *lender.job).lend(lender.index);
    }
    change(edit, *queued.job).start(queued.index, gang);
  }
}

/// Only at a checkpoint, which spaces the restarts out and shows that the task can save.
void Coordinator::grow_gangs(Edit& edit, const Pool& pool, const std::vector<Decision>& decisions) {
  int spare = spare_slots(pool.snapshot, decisions);
  std::vector<int> quotas = spare_quotas(pool.snapshot, decisions);
  for (size_t i = 0; i < pool.attempts.size(); ++i) {
    const auto& [job, index] = pool.attempts[i];
    const v1::TaskStatus& task = job->status.tasks(index);
    const Snapshot::Attempt& attempt = pool.snapshot.attempts[i];
    int& quota = quotas[attempt.owner];
    const int size = gang_within(gang_bounds(task.plan()), std::min(attempt.slots + spare, attempt.ranks + quota));
    const bool goes_on = !attempt.stopping && task.saved_step() < task.plan().steps();
    if (size <= task.ranks_size() || !goes_on || !just_saved_.contains({job->status.id(), index})) continue;
    spare -= size - attempt.slots;
    quota -= size - attempt.ranks;
    change(edit, *job).request_stop(index, v1::RESTART_CAUSE_GROWING, fmt::format("there is room for {} ranks", size));
  }
}

}  // namespace sla2::coordinator
