// What the coordinator makes of a worker's reports, and the orders that it gives in return.

#include <spdlog/spdlog.h>

#include <algorithm>
#include <cmath>
#include <ranges>
#include <string_view>
#include <tuple>

#include "base/error.h"
#include "coordinator/coordinator.h"
#include "coordinator/summary.h"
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

void show_progress(v1::TaskStatus& task, int rank, std::multiset<double>& stillness, const v1::RankReport& report) {
  v1::RankStatus& status = *task.mutable_ranks(rank);
  stillness.extract(status.still_seconds());
  // In this order a NaN, which would have no place in the set, becomes 0.
  status.set_still_seconds(*stillness.insert(std::max(0.0, report.still_seconds())));
  status.set_waits_for_peers(report.waits_for_peers());
  status.set_compute_seconds(report.compute_seconds());
  if (rank != 0) return;
  if (report.slowest_seconds() > 0) task.set_slowest_seconds(report.slowest_seconds());
  if (report.has_calibrated()) *task.mutable_calibrated() = report.calibrated();
  if (report.has_progress()) *task.mutable_progress() = report.progress();
  if (report.has_last_step()) *task.mutable_last_step() = report.last_step();
  task.clear_seconds_left();
  if (report.has_seconds_left()) task.set_seconds_left(report.seconds_left());
}

/// One rank that stands still proves nothing: it may be waiting for another that works.
bool has_hung(const v1::TaskStatus& task, double gang_still_seconds, const v1::RankReport& reporting,
              const Policy& policy) {
  const double least = to_seconds(policy.stall) * (reporting.has_progress() ? 1 : kStartFactor);
  const double deadline =
      std::ldexp(std::max(least, kSlowestSteps * task.slowest_seconds()), std::min(task.failures(), kMostDoublings));
  return !task.has_kill_at() && gang_still_seconds > deadline;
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

v1::Assignment assignment_for(const StoredJob& job, const v1::TaskStatus& task, const v1::RankStatus& rank,
                              const v1::Worker& offer, const Policy& policy) {
  v1::Assignment assignment;
  *assignment.mutable_job() = job.spec;
  *assignment.mutable_task() = task.plan();
  assignment.mutable_task()->set_ranks(task.ranks_size());
  assignment.set_job_id(job.status.id());
  if (job.status.has_rerun()) *assignment.mutable_rerun() = job.status.rerun();
  assignment.set_attempt(task.attempt());
  assignment.set_rank(rank.rank());
  assignment.set_host(offer.host());
  assignment.set_threads(task.threads());
  assignment.set_slot(rank.slot());
  if (offer.gpus() > 0) assignment.set_gpu(rank.slot());
  assignment.mutable_storage()->Assign(policy.storage.begin(), policy.storage.end());
  assignment.set_owner(job.status.owner());
  *assignment.mutable_slot_seconds() = task.slot_seconds();
  assignment.set_started_at(to_seconds(to_time(task.attempt_started_at()).time_since_epoch()));
  return assignment;
}

}  // namespace

/// A heartbeat's reports, by rank.
class Coordinator::Reports {
 public:
  explicit Reports(const v1::HeartbeatRequest& request) {
    for (const v1::RankReport& report : request.ranks()) {
      const v1::RankId& id = report.id();
      by_id_.emplace(Key(id.rank(), id.attempt(), id.task(), id.job_id()), &report);
    }
  }

  /// Null if there is none.
  const v1::RankReport* of(const HeldRank& held) const {
    const auto found =
        by_id_.find(Key(held.rank->rank(), held.task->attempt(), held.task->name(), held.job->status.id()));
    return found == by_id_.end() ? nullptr : found->second;
  }

 private:
  using Key = std::tuple<int, int, std::string_view, std::string_view>;

  std::map<Key, const v1::RankReport*> by_id_;
};

v1::HeartbeatResponse Coordinator::heartbeat(const v1::HeartbeatRequest& request, Time now) {
  check_offer(request.worker());
  const Reports reports(request);
  const std::scoped_lock lock(mutex_);
  const bool is_admitted = !request.worker().leaving() || workers_.contains(request.worker().id());
  if (is_admitted) admit(request, now);
  take_reports(request.worker().id(), reports, now);
  v1::HeartbeatResponse response = give_orders(request.worker(), reports, now);
  stop_strays(request, response, now);
  if (is_admitted && request.worker().leaving() && response.orders().empty()) {
    Edit edit{.now = now, .gone_workers = {request.worker().id()}};
    commit(edit);
    spdlog::info("worker {} has left", request.worker().name());
  }
  return response;
}

void Coordinator::take_reports(const std::string& worker_id, const Reports& reports, Time now) {
  // Only the ranks of current attempts are looked for, so a replaced attempt has no say.
  std::vector<std::pair<HeldRank, const v1::RankReport*>> reported;
  for (const HeldRank& held : ranks_on(worker_id)) {
    const v1::RankReport* report = reports.of(held);
    if (report == nullptr || held.rank->has_end()) continue;
    reported.emplace_back(held, report);
    // Progress is not worth a write: after a restart, the next heartbeat brings it back.
    show_progress(*held.task, held.rank->rank(), held.gang_stillness(), *report);
    unposted_.insert(held.job->status.id());
  }

  Edit edit{now};
  for (const auto& [held, report] : reported) {
    for (const v1::LogLine& received : report->lines()) {
      v1::LogLine& line = edit.logs[held.job->status.id()].emplace_back(received);
      line.set_task(held.task->name());
      line.set_attempt(held.task->attempt());
      line.set_rank(held.rank->rank());
    }
    if (report->last_saved().step() > held.task->saved_step()) {
      change(edit, *held.job).record_checkpoint(held.task_index, report->last_saved());
      just_saved_.emplace(held.job->status.id(), held.task_index);
    }
    if (report->has_end()) {
      end_rank(edit, held, as_counted(*held.task, report->end()));
    } else if (report->lines().empty() && held.task->has_kill_at() &&
               now > to_time(held.task->kill_at()) + policy_.lease) {
      end_rank(edit, held, abandoned(now));
    } else if (has_hung(*held.task, *held.gang_stillness().begin(), *report, policy_)) {
      change(edit, *held.job).end_hang(held.task_index);
    }
  }
  commit(edit);
}

v1::HeartbeatResponse Coordinator::give_orders(const v1::Worker& offer, const Reports& reports, Time now) const {
  v1::HeartbeatResponse response;
  response.set_interval_ms(std::chrono::ceil<std::chrono::milliseconds>(heartbeat_interval()).count());
  for (const HeldRank& held : ranks_on(offer.id())) {
    if (held.rank->has_end()) continue;
    v1::RankOrder& order = *response.add_orders();
    *order.mutable_id() = id_of(held.job->status, *held.task, held.rank->rank());
    order.set_command(command_for(*held.task, now));
    if (order.command() == v1::RankOrder::COMMAND_STOP) order.set_gang_still_seconds(*held.gang_stillness().begin());
    if (reports.of(held) == nullptr) {
      *order.mutable_assignment() = assignment_for(*held.job, *held.task, *held.rank, offer, policy_);
    }
  }
  return response;
}

/// A rank without an order is killed. One that the state is too old to know has work to save first.
void Coordinator::stop_strays(const v1::HeartbeatRequest& request, v1::HeartbeatResponse& response, Time now) {
  Edit edit{now};
  const auto is_stray = [&](const v1::RankId& id) {
    const auto live = jobs_.find(id.job_id());
    if (live == jobs_.end()) return !store_.archive().find_summary(id.job_id());
    const auto& tasks = live->second.status.tasks();
    const auto task = std::ranges::find(tasks, id.task(), &v1::TaskStatus::name);
    if (task == tasks.end() || id.attempt() <= task->attempt()) return false;
    if (id.attempt() > task->known_attempt()) change(edit, live->second).catch_up(task - tasks.begin(), id.attempt());
    return true;
  };
  const auto worker = workers_.find(request.worker().id());
  std::map<std::string, Strays> strays;
  const int first_order = response.orders_size();
  for (const v1::RankReport& report : request.ranks()) {
    if (!is_stray(report.id())) continue;
    const std::string& job_id = report.id().job_id();
    const auto [entry, is_first] = strays.try_emplace(job_id, Strays{report.output()});
    const bool is_news = is_first && worker != workers_.end() && !worker->second.strays.contains(job_id);
    if (is_news && !jobs_.contains(job_id)) {
      spdlog::warn("job {} in '{}' is unknown here, so its ranks on {} save and stop; submitted again, it resumes",
                   printable_lines(job_id, 100), printable(report.output()), request.worker().name());
    }
    if (report.has_end()) continue;
    entry->second.still_seconds = std::min(entry->second.still_seconds, report.still_seconds());
    v1::RankOrder& order = *response.add_orders();
    *order.mutable_id() = report.id();
    order.set_command(v1::RankOrder::COMMAND_STOP);
    order.set_gang_still_seconds(report.still_seconds());
  }
  commit(edit);
  if (worker == workers_.end()) return;
  if (!std::ranges::equal(std::views::keys(strays), std::views::keys(worker->second.strays)))
    settled_until_ = Time::min();
  worker->second.strays = std::move(strays);
  // A rank that waits for its leader's save stands still.
  for (int index = first_order; index < response.orders_size(); ++index) {
    v1::RankOrder& order = *response.mutable_orders(index);
    order.set_gang_still_seconds(stillness_of_strays(order.id().job_id()));
  }
}

double Coordinator::stillness_of_strays(const std::string& job_id) const {
  double least = std::numeric_limits<double>::infinity();
  for (const auto& [id, worker] : workers_) {
    const auto found = worker.strays.find(job_id);
    if (found != worker.strays.end()) least = std::min(least, found->second.still_seconds);
  }
  return least;
}

/// A worker has forgotten a rank that ended after the backup, and gives it no lifetime.
v1::RankEnd Coordinator::as_counted(const v1::TaskStatus& task, v1::RankEnd end) const {
  if (task.restart_cause() != v1::RESTART_CAUSE_RESTORED || !end.has_lifetime_seconds()) return end;
  end.set_lifetime_seconds(
      std::max(end.lifetime_seconds(), to_seconds(known_until_ - to_time(task.attempt_started_at()))));
  return end;
}

Duration Coordinator::heartbeat_interval() const {
  // Prompt in a small cluster, and about 500 heartbeats a second in a large one.
  const Duration wanted = std::chrono::milliseconds(std::max<int64_t>(200, 2 * std::ssize(workers_)));
  return std::min(wanted, policy_.lease / 5);
}

}  // namespace sla2::coordinator
