// What the coordinator makes of a worker's reports, and the orders that it gives in return.

#include <spdlog/spdlog.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "base/error.h"
#include "coordinator/coordinator.h"
#include "rpc/status.h"
#include "rpc/worker_limits.h"

namespace sla2::coordinator {
namespace {

/// A gang has hung when it stands still for this many times its longest step or save.
constexpr double kSlowestSteps = 5;
/// Until the first unit of work, the least deadline is this much longer: a first look at a share or a GPU is slow.
constexpr double kStartFactor = 5;
/// Each failure doubles that deadline, up to this many times, so that a false alarm does not recur until the job fails.
constexpr int kMostDoublings = 4;

void check_offer(const v1::Worker& offer) {
  if (!is_valid_name(offer.id()) || !is_valid_name(offer.name()) || !is_valid_name(offer.host())) {
    throw InputError(fmt::format("a worker's id, name and host must be from 1 to {} bytes of text", kMostNameBytes));
  }
  if (offer.slots() < 1 || offer.slots() > kMostSlots || offer.threads() < 1) {
    throw InputError(fmt::format("a worker must have from 1 to {} slots, and at least one thread", kMostSlots));
  }
  if (offer.gpus() != 0 && offer.gpus() < offer.slots()) throw InputError("a worker must have a GPU for each slot");
}

const v1::RankReport* find_report(const v1::HeartbeatRequest& request, const v1::JobStatus& job,
                                  const v1::TaskStatus& task, int rank) {
  const auto found = std::ranges::find_if(request.ranks(), [&](const v1::RankReport& report) {
    const v1::RankId& id = report.id();
    return id.rank() == rank && id.attempt() == task.attempt() && id.task() == task.name() && id.job_id() == job.id();
  });
  return found == request.ranks().end() ? nullptr : &*found;
}

void show_progress(v1::TaskStatus& task, int rank, const v1::RankReport& report) {
  task.mutable_ranks(rank)->set_still_seconds(report.still_seconds());
  task.mutable_ranks(rank)->set_waits_for_peers(report.waits_for_peers());
  if (rank != 0) return;
  if (report.slowest_seconds() > 0) task.set_slowest_seconds(report.slowest_seconds());
  if (report.has_calibrated()) *task.mutable_calibrated() = report.calibrated();
  if (report.has_progress()) *task.mutable_progress() = report.progress();
  if (report.has_last_step()) *task.mutable_last_step() = report.last_step();
  task.clear_seconds_left();
  if (report.has_seconds_left()) task.set_seconds_left(report.seconds_left());
}

double gang_still_seconds(const v1::TaskStatus& task) {
  double seconds = std::numeric_limits<double>::max();
  for (const v1::RankStatus& rank : task.ranks()) {
    if (!rank.has_end()) seconds = std::min(seconds, rank.still_seconds());
  }
  return seconds;
}

/// One rank that stands still proves nothing: it may be waiting for another that works.
bool has_hung(const v1::TaskStatus& task, const v1::RankReport& reporting, const Policy& policy) {
  const double least = to_seconds(policy.stall) * (reporting.has_progress() ? 1 : kStartFactor);
  const double deadline =
      std::ldexp(std::max(least, kSlowestSteps * task.slowest_seconds()), std::min(task.failures(), kMostDoublings));
  return !task.has_kill_at() && reporting.still_seconds() > deadline && gang_still_seconds(task) > deadline;
}

/// For a process that is stuck in a driver or a file system, which not even SIGKILL ends.
v1::RankEnd abandoned(Time now) {
  v1::RankEnd end;
  end.set_outcome(v1::OUTCOME_KILLED);
  end.set_message("it was given up, as it did not die when it was killed");
  *end.mutable_time() = to_timestamp(now);
  return end;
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
  if (request.worker().leaving() && !workers_.contains(request.worker().id())) {
    return give_orders(request, now);
  }
  admit(request, now);
  take_reports(request, now);
  v1::HeartbeatResponse response = give_orders(request, now);
  if (request.worker().leaving() && response.orders().empty()) {
    Edit edit{.now = now, .gone_workers = {request.worker().id()}};
    commit(edit);
    spdlog::info("worker {} has left", request.worker().name());
  }
  return response;
}

void Coordinator::take_reports(const v1::HeartbeatRequest& request, Time now) {
  // Only the ranks of current attempts are looked for, so a replaced attempt has no say.
  std::vector<std::pair<HeldRank, const v1::RankReport*>> reports;
  for (const HeldRank& held : ranks_on(request.worker().id())) {
    const v1::RankReport* report = find_report(request, held.job->status, *held.task, held.rank->rank());
    if (report == nullptr || held.rank->has_end()) continue;
    reports.emplace_back(held, report);
    // Progress is not worth a write: after a restart, the next heartbeat brings it back.
    show_progress(*held.job->status.mutable_tasks(held.task_index), held.rank->rank(), *report);
  }

  Edit edit{now};
  for (const auto& [held, report] : reports) {
    for (const v1::LogLine& received : report->lines()) {
      v1::LogLine& line = edit.logs[held.job->status.id()].emplace_back(received);
      line.set_task(held.task->name());
      line.set_attempt(held.task->attempt());
      line.set_rank(held.rank->rank());
    }
    if (report->last_saved().step() > held.task->saved_step()) {
      change(edit, *held.job).record_checkpoint(held.task_index, report->last_saved());
    }
    if (report->has_end()) {
      change(edit, *held.job).end_rank(held.task_index, held.rank->rank(), report->end());
    } else if (report->lines().empty() && held.task->has_kill_at() &&
               now > to_time(held.task->kill_at()) + policy_.lease) {
      change(edit, *held.job).end_rank(held.task_index, held.rank->rank(), abandoned(now));
    } else if (has_hung(*held.task, *report, policy_)) {
      change(edit, *held.job).end_hang(held.task_index);
    }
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
    if (order.command() == v1::RankOrder::COMMAND_STOP) order.set_gang_still_seconds(gang_still_seconds(*task));
    if (find_report(request, job->status, *task, rank->rank()) != nullptr) continue;

    v1::Assignment& assignment = *order.mutable_assignment();
    *assignment.mutable_job() = job->spec;
    *assignment.mutable_task() = task->plan();
    assignment.mutable_task()->set_ranks(task->ranks_size());
    assignment.set_job_id(job->status.id());
    if (job->status.has_rerun()) *assignment.mutable_rerun() = job->status.rerun();
    assignment.set_attempt(task->attempt());
    assignment.set_rank(rank->rank());
    assignment.set_host(request.worker().host());
    assignment.set_threads(task->threads());
    assignment.set_slot(rank->slot());
    if (request.worker().gpus() > 0) assignment.set_gpu(rank->slot());
    assignment.mutable_storage()->Assign(policy_.storage.begin(), policy_.storage.end());
  }
  return response;
}

Duration Coordinator::heartbeat_interval() const {
  // Prompt in a small cluster, and about 500 heartbeats a second in a large one.
  const Duration wanted = std::chrono::milliseconds(std::max<int64_t>(200, 2 * std::ssize(workers_)));
  return std::min(wanted, policy_.lease / 5);
}

}  // namespace sla2::coordinator
