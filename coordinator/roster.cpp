// Which workers there are, and which of them get ranks: leases, draining and failures.

#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/wording.h"
#include "coordinator/coordinator.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// Names come and go with the processes that bear them, so failures are not kept for good.
constexpr auto kFailuresLast = std::chrono::hours(24);

}  // namespace

v1::ListWorkersResponse Coordinator::list_workers(Time now) {
  const std::scoped_lock lock(mutex_);
  std::vector<v1::WorkerSummary> workers = worker_summaries(now);
  std::ranges::sort(workers, {}, [](const v1::WorkerSummary& summary) { return summary.worker().name(); });
  v1::ListWorkersResponse response;
  response.mutable_workers()->Assign(workers.begin(), workers.end());
  return response;
}

void Coordinator::drain(const v1::DrainWorkerRequest& request, Time now) {
  const std::scoped_lock lock(mutex_);
  const auto worker =
      std::ranges::find(workers_, request.name(), [](auto& entry) { return entry.second.offer.name(); });
  if (worker == workers_.end() && !records_.contains(request.name())) {
    throw NotFound(fmt::format("there is no worker '{}'", printable_lines(request.name(), 300)));
  }
  Edit edit{now};
  v1::WorkerRecord& record = change_record(edit, request.name());
  record.set_drained(!request.undo());
  if (request.undo()) record.set_failures(0);
  if (!request.undo() && worker != workers_.end()) vacate(edit, worker->second.offer, "is being drained");
  commit(edit);
  spdlog::info("worker {} is {}", request.name(), request.undo() ? "back in service" : "drained");
}

void Coordinator::admit(const v1::HeartbeatRequest& request, Time now) {
  const v1::Worker& offer = request.worker();
  Edit edit{.now = now, .new_offers = {offer}};

  if (const auto known = workers_.find(offer.id()); known != workers_.end()) {
    Worker& worker = known->second;
    worker.heard_at = now;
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
    if (!request.joining()) {
      throw WorkerReplaced(fmt::format("a newer worker has taken the name {}; give each its own --name", offer.name()));
    }
    lose(edit, other, "its worker was replaced by a new one of the same name");
  }
  commit(edit);
  spdlog::info("worker {} has joined; slots: {}", offer.name(), offer.slots());
}

void Coordinator::vacate(Edit& edit, const v1::Worker& worker, std::string_view why) {
  for (const HeldRank& held : ranks_on(worker.id())) {
    change(edit, *held.job)
        .request_stop(held.task_index, v1::RESTART_CAUSE_DRAINED, fmt::format("worker {} {}", worker.name(), why));
  }
}

void Coordinator::watch_leases(Time now) {
  // If this process was frozen, or the clock was set, the silence is not the workers' doing.
  const bool time_jumped = now < last_tick_ || now - last_tick_ > policy_.lease / 2;
  last_tick_ = now;

  Edit edit{now};
  for (auto& [id, worker] : workers_) {
    if (time_jumped) worker.lease_ends = now + policy_.lease;
    if (now - worker.heard_at > 5 * heartbeat_interval()) worker.responsive = false;
    if (now < worker.lease_ends) continue;
    lose(edit, worker, fmt::format("its worker was not heard for {:g} s", to_seconds(policy_.lease)));
  }
  for (const auto& [name, record] : records_) {
    if (record.failures() > 0 && now - to_time(record.failed_at()) > kFailuresLast) {
      change_record(edit, name).set_failures(0);
    }
  }
  commit(edit);
  for (size_t i = 0; i < edit.gone_workers.size(); ++i) metrics_.count_lost_worker();
}

void Coordinator::lose(Edit& edit, const Worker& worker, const std::string& why) {
  spdlog::warn("worker {} is lost", worker.offer.name());
  v1::RankEnd end;
  end.set_outcome(v1::OUTCOME_LOST);
  end.set_message(why);
  *end.mutable_time() = to_timestamp(worker.heard_at);
  for (const HeldRank& held : ranks_on(worker.offer.id())) {
    change(edit, *held.job).end_rank(held.task_index, held.rank->rank(), end);
  }
  edit.gone_workers.push_back(worker.offer.id());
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
      if (is_set_aside(record, edit.now)) {
        spdlog::warn("worker {} is set aside, as {} in a row failed on it", name,
                     counted(record.failures(), "attempt"));
      }
    }
  }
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

bool Coordinator::is_set_aside(const v1::WorkerRecord& record, Time now) const {
  return record.failures() >= policy_.worker_failures && now < to_time(record.failed_at()) + policy_.set_aside;
}

std::vector<v1::WorkerSummary> Coordinator::worker_summaries(Time now) {
  std::vector<v1::WorkerSummary> summaries;
  for (const auto& [id, worker] : workers_) {
    const v1::WorkerRecord& record = record_of(worker.offer.name());
    v1::WorkerSummary& summary = summaries.emplace_back();
    *summary.mutable_worker() = worker.offer;
    summary.set_busy_slots(std::ssize(ranks_on(id)));
    *summary.mutable_heard_at() = to_timestamp(worker.heard_at);
    summary.set_drained(record.drained());
    summary.set_set_aside(is_set_aside(record, now));
    summary.set_failures(record.failures());
  }
  return summaries;
}

}  // namespace sla2::coordinator
