// Which workers there are, and which of them get ranks: leases, draining and failures.

#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/wording.h"
#include "coordinator/coordinator.h"
#include "coordinator/placement_rules.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// Names come and go with the processes that bear them, so failures and losses are not kept for good.
constexpr auto kFaultsLast = std::chrono::hours(24);

/// Of the time between two ticks. If this process was frozen, or the clock was set, the silence is not the workers'
/// doing. Some of it counts all the same, so that leases end even if every tick is late.
Duration excused_part(Duration gap, Duration lease) {
  if (gap < Duration::zero()) return gap;
  return gap > lease / 2 ? gap - lease / 10 : Duration::zero();
}

}  // namespace

void Coordinator::drain(const v1::DrainWorkerRequest& request, Time now) {
  const std::scoped_lock lock(mutex_);
  const Worker* worker = find_worker(request.name());
  Edit edit{now};
  v1::WorkerRecord& record = change_record(edit, request.name());
  if (request.undo()) {
    record.Clear();
    record.set_name(request.name());
  } else {
    record.set_drained(true);
    if (worker != nullptr) vacate(edit, worker->offer, "is being drained");
  }
  commit(edit);
  spdlog::info("worker {} is {}", request.name(), request.undo() ? "back in service" : "drained");
}

void Coordinator::cordon(const std::string& name, Time now) {
  const std::scoped_lock lock(mutex_);
  find_worker(name);
  Edit edit{now};
  change_record(edit, name).set_cordoned(true);
  commit(edit);
  spdlog::info("worker {} is cordoned", name);
}

void Coordinator::admit(const v1::HeartbeatRequest& request, Time now) {
  const v1::Worker& offer = request.worker();
  Edit edit{.now = now, .new_offers = {offer}};

  if (const auto known = workers_.find(offer.id()); known != workers_.end()) {
    Worker& worker = known->second;
    worker.heard_at = now;
    worker.is_confirmed = true;
    board_.workers.put(worker.offer.name(), {worker.offer, now});
    // The time of a call that waited for the lock may be older than the lease.
    worker.lease_ends = std::max(worker.lease_ends, now + policy_.lease);
    if (!std::exchange(worker.responsive, true)) settled_until_ = Time::min();
    if (worker.offer.leaving() || !offer.leaving()) return;
    vacate(edit, offer, "is shutting down");
    commit(edit);
    return;
  }

  for (const auto& [id, other] : workers_) {
    if (other.offer.name() != offer.name()) continue;
    // A state from a backup may name a process that this one replaced long ago. Early releases tell no start.
    const auto age = to_time(offer.started_at()) - to_time(other.offer.started_at());
    const bool is_outdated =
        !other.is_confirmed && (age > Duration::zero() || (age == Duration::zero() && restored_at_));
    if (!request.joining() && !is_outdated) {
      throw WorkerReplaced(fmt::format("a newer worker has taken the name {}; give each its own --name", offer.name()));
    }
    if (restored_at_ && !other.is_confirmed) {
      // It may well have left in good order, so nothing has failed.
      end_ranks_on(edit, other, v1::OUTCOME_STOPPED, "its worker has restarted since the backup");
    } else if (by_worker_.contains(id)) {
      lose(edit, other, "its worker was replaced by a new one of the same name");
    }
    edit.gone_workers.push_back(id);
  }
  commit(edit);
  spdlog::info("worker {} has joined; slots: {}", offer.name(), offer.slots());
}

void Coordinator::vacate(Edit& edit, const v1::Worker& worker, std::string_view why) {
  for (const HeldRank& held : ranks_on(worker.id())) {
    if (held.task->state() != v1::TASK_STATE_RUNNING) continue;
    change(edit, *held.job)
        .request_stop(held.task_index, v1::RESTART_CAUSE_DRAINED, fmt::format("worker {} {}", worker.name(), why));
  }
}

void Coordinator::watch_leases(Time now) {
  const Duration excused = excused_part(now - std::exchange(last_tick_, now), policy_.lease);

  Edit edit{now};
  for (auto& [id, worker] : workers_) {
    if (excused != Duration::zero()) worker.lease_ends = std::min(worker.lease_ends + excused, now + policy_.lease);
    if (now - worker.heard_at > 5 * heartbeat_interval()) worker.responsive = false;
    if (now < worker.lease_ends) continue;
    lose(edit, worker, fmt::format("its worker was not heard for {:g} s", to_seconds(policy_.lease)));
    edit.gone_workers.push_back(id);
  }
  for (const auto& [name, record] : records_) {
    if (record.failures() > 0 && now - to_time(record.failed_at()) > kFaultsLast) {
      change_record(edit, name).set_failures(0);
    }
    if (record.has_lost() && now - to_time(record.lost_at()) > kFaultsLast && !edit.records.contains(name)) {
      change_record(edit, name).clear_lost();
    }
  }
  commit(edit);
  for (size_t i = 0; i < edit.gone_workers.size(); ++i) metrics_.count_lost_worker();
}

void Coordinator::end_ranks_on(Edit& edit, const Worker& worker, v1::Outcome outcome, const std::string& why) const {
  v1::RankEnd end;
  end.set_outcome(outcome);
  end.set_message(why);
  *end.mutable_time() = to_timestamp(worker.heard_at);
  for (const HeldRank& held : ranks_on(worker.offer.id())) end_rank(edit, held, end);
}

void Coordinator::lose(Edit& edit, const Worker& worker, const std::string& why) {
  spdlog::warn("worker {} is lost", worker.offer.name());
  end_ranks_on(edit, worker, v1::OUTCOME_LOST, why);
  v1::WorkerRecord& record = change_record(edit, worker.offer.name());
  *record.mutable_lost() = worker.offer;
  *record.mutable_lost_heard_at() = to_timestamp(worker.heard_at);
  *record.mutable_lost_at() = to_timestamp(edit.now);
}

void Coordinator::judge_workers(Edit& edit) const {
  // The loss of a worker is one failure, however many tasks it held.
  std::set<std::string> blamed;
  for (const auto& [id, changed] : edit.jobs) {
    for (const std::string& name : changed.proven_workers()) {
      if (record_of(name).failures() > 0) change_record(edit, name).set_failures(0);
    }
    for (const std::string& name : changed.blamed_workers()) {
      if (!blamed.insert(name).second) continue;
      v1::WorkerRecord& record = change_record(edit, name);
      record.set_failures(record.failures() + 1);
      *record.mutable_failed_at() = to_timestamp(edit.now);
      if (is_set_aside(record, policy_, edit.now)) {
        spdlog::warn("worker {} is set aside, as {} in a row failed on it", name,
                     counted(record.failures(), "attempt"));
      }
    }
  }
}

const Coordinator::Worker* Coordinator::find_worker(const std::string& name) const {
  const auto found = std::ranges::find(workers_, name, [](const auto& entry) { return entry.second.offer.name(); });
  if (found != workers_.end()) return &found->second;
  if (records_.contains(name)) return nullptr;
  throw NotFound(fmt::format("there is no worker '{}'", printable_lines(name, 300)));
}

const v1::WorkerRecord& Coordinator::record_of(const std::string& name) const {
  const auto found = records_.find(name);
  return found != records_.end() ? found->second : v1::WorkerRecord::default_instance();
}

v1::WorkerRecord& Coordinator::change_record(Edit& edit, const std::string& name) const {
  v1::WorkerRecord& record = edit.records.try_emplace(name, record_of(name)).first->second;
  record.set_name(name);
  return record;
}

}  // namespace sla2::coordinator
