// The coordinator's dealings with workers: leases, reports and orders.

#include <spdlog/spdlog.h>

#include <algorithm>

#include "common/error.h"
#include "coordinator/coordinator.h"
#include "coordinator/shared/messages.h"
#include "coordinator/shared/worker_limits.h"

namespace sla2::coordinator {
namespace {

void check_offer(const v1::Worker& offer) {
  if (!is_valid_name(offer.id()) || !is_valid_name(offer.name()) || !is_valid_name(offer.host())) {
    throw InputError(fmt::format("a worker's id, name and host must be from 1 to {} bytes of text", kMostNameBytes));
  }
  if (offer.slots() < 1 || offer.slots() > kMostSlots || offer.threads() < 1) {
    throw InputError(fmt::format("a worker must have from 1 to {} slots, and at least one thread", kMostSlots));
  }
}

const v1::RankReport* find_report(const v1::HeartbeatRequest& request, const v1::JobStatus& job,
                                  const v1::TaskStatus& task, int rank) {
  const auto found = std::ranges::find_if(request.ranks(), [&](const v1::RankReport& report) {
    const v1::RankId& id = report.id();
    return id.rank() == rank && id.attempt() == task.attempt() && id.task() == task.name() && id.job_id() == job.id();
  });
  return found == request.ranks().end() ? nullptr : &*found;
}

void show_progress(v1::TaskStatus& task, const v1::RankReport& report) {
  if (report.has_progress()) *task.mutable_progress() = report.progress();
  if (report.has_last_step()) *task.mutable_last_step() = report.last_step();
  task.clear_seconds_left();
  if (report.has_seconds_left()) task.set_seconds_left(report.seconds_left());
}

v1::RankOrder::Command command_for(const v1::TaskStatus& task, Time now) {
  if (task.has_kill_at() && now >= to_time(task.kill_at())) return v1::RankOrder::COMMAND_KILL;
  // After a failure nothing can be saved, and SIGTERM might cut short the rank that knows the cause.
  const bool saves = task.state() == v1::TASK_STATE_STOPPING && task.stop_cause() != v1::STOP_CAUSE_FAILURE;
  return saves ? v1::RankOrder::COMMAND_STOP : v1::RankOrder::COMMAND_RUN;
}

}  // namespace

v1::HeartbeatResponse Coordinator::heartbeat(const v1::HeartbeatRequest& request, Time now) {
  check_offer(request.worker());
  const std::scoped_lock lock(mutex_);
  admit(request, now);
  take_reports(request, now);
  v1::HeartbeatResponse response = give_orders(request, now);
  if (request.worker().leaving() && response.orders().empty()) {
    commit({.now = now, .gone_workers = {request.worker().id()}});
    spdlog::info("worker {} has left", request.worker().name());
  }
  return response;
}

void Coordinator::admit(const v1::HeartbeatRequest& request, Time now) {
  const v1::Worker& offer = request.worker();
  Edit edit{.now = now, .new_offers = {offer}};

  if (const auto known = workers_.find(offer.id()); known != workers_.end()) {
    Worker& worker = known->second;
    worker.heard_at = now;
    worker.lease_ends = now + policy_.lease;
    if (!std::exchange(worker.responsive, true)) settled_until_ = Time::min();
    if (worker.offer.leaving() || !offer.leaving()) return;
    for (const HeldRank& held : ranks_on(offer.id())) change(edit, *held.job).request_stop(held.task_index);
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

void Coordinator::take_reports(const v1::HeartbeatRequest& request, Time now) {
  // Only the ranks of current attempts are looked for, so a replaced attempt has no say.
  std::vector<std::pair<HeldRank, const v1::RankReport*>> reports;
  for (const HeldRank& held : ranks_on(request.worker().id())) {
    const v1::RankReport* report = find_report(request, held.job->status, *held.task, held.rank->rank());
    if (report == nullptr || held.rank->has_end()) continue;
    reports.emplace_back(held, report);
    // Progress is not worth a write: after a restart, the next heartbeat brings it back.
    if (held.rank->rank() == 0) show_progress(*held.job->status.mutable_tasks(held.task_index), *report);
  }

  Edit edit{now};
  for (const auto& [held, report] : reports) {
    for (const v1::LogLine& received : report->lines()) {
      v1::LogLine& line = edit.logs[held.job->status.id()].emplace_back(received);
      line.set_task(held.task->name());
      line.set_attempt(held.task->attempt());
      line.set_rank(held.rank->rank());
    }
    if (report->saved_step() > held.task->saved_step()) {
      change(edit, *held.job).record_checkpoint(held.task_index, report->saved_step());
    }
    if (report->has_end()) change(edit, *held.job).end_rank(held.task_index, held.rank->rank(), report->end());
  }
  commit(edit);
}

v1::HeartbeatResponse Coordinator::give_orders(const v1::HeartbeatRequest& request, Time now) {
  v1::HeartbeatResponse response;
  response.set_interval_ms(std::chrono::ceil<std::chrono::milliseconds>(heartbeat_interval()).count());
  for (const auto& [job, task_index, task, rank] : ranks_on(request.worker().id())) {
    if (rank->has_end()) continue;
    v1::RankOrder& order = *response.add_orders();
    order.mutable_id()->set_job_id(job->status.id());
    order.mutable_id()->set_task(task->name());
    order.mutable_id()->set_attempt(task->attempt());
    order.mutable_id()->set_rank(rank->rank());
    order.set_command(command_for(*task, now));
    if (find_report(request, job->status, *task, rank->rank()) != nullptr) continue;

    v1::Assignment& assignment = *order.mutable_assignment();
    *assignment.mutable_job() = job->spec;
    *assignment.mutable_task() = task->plan();
    assignment.set_job_id(job->status.id());
    assignment.set_attempt(task->attempt());
    assignment.set_rank(rank->rank());
    assignment.set_host(request.worker().host());
    assignment.set_threads(request.worker().threads());
    assignment.set_slot(rank->slot());
  }
  return response;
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

Duration Coordinator::heartbeat_interval() const {
  // Prompt in a small cluster, and about 500 heartbeats a second in a large one.
  const Duration wanted = std::chrono::milliseconds(std::max<int64_t>(200, 2 * std::ssize(workers_)));
  return std::min(wanted, policy_.lease / 5);
}

}  // namespace sla2::coordinator
