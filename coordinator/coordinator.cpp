// The users' calls that change jobs.

#include "coordinator/coordinator.h"

#include <google/protobuf/util/message_differencer.h>
#include <spdlog/spdlog.h>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "coordinator/admission.h"
#include "coordinator/placement_rules.h"
#include "job/output/output_lock.h"
#include "job/spec/settings.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

constexpr auto kPulse = std::chrono::seconds(5);
/// From which the owners' recent use is worked out at a start.
constexpr int kMostRecentAttempts = 10'000;

/// One spelling for each folder, as far as this machine can see it.
std::string canonical_folder(const std::filesystem::path& folder) {
  std::error_code unreadable;
  const std::filesystem::path real = std::filesystem::weakly_canonical(folder, unreadable);
  return ((unreadable ? folder.lexically_normal() : real) / "").parent_path();
}

/// Otherwise anybody could put their own jobs before the fair shares of the rest.
void check_may_have(int priority, const Caller& caller) {
  if (priority > 0 && !caller.is_admin()) {
    throw Forbidden(fmt::format("a priority above 0, as {} is, needs an admin", priority));
  }
}

}  // namespace

Coordinator::Coordinator(Store& store, const Policy& policy, Time now)
    : store_(store), policy_(policy), reader_(board_, store.open_archive(), policy), last_tick_(now) {
  const Archive archive = store.archive();
  const Pulse pulse = archive.last_pulse().value_or(Pulse{now});
  known_until_ = std::min(now, pulse.time);
  if (pulse.is_restoring) restored_at_ = now;
  for (StoredJob& job : archive.live_jobs()) remember(std::move(job));
  for (const v1::Worker& offer : archive.workers()) {
    workers_[offer.id()] = {offer, known_until_, now + policy.lease};
    board_.workers.put(offer.name(), {offer, known_until_});
  }
  for (const v1::WorkerRecord& record : archive.worker_records()) keep_record(record);
  for (const StoredUser& user : archive.users()) post(user);
  archive.each_attempt(kMostRecentAttempts,
                       [&](const std::string& owner, const v1::Attempt& attempt) { owners_.count(owner, attempt); });
}

v1::SubmitJobResponse Coordinator::submit(const v1::SubmitJobRequest& request, Time now, const Caller& caller) {
  const std::vector<v1::Task> tasks = admit_job(request, policy_, caller.name);
  check_may_have(request.job().priority(), caller);
  // Users do not agree on their ids, so each has their own.
  const std::string request_id = caller.name.empty() ? request.request_id() : caller.name + '/' + request.request_id();
  v1::JobStatus status;
  status.set_id(random_id());
  status.set_name(request.job().name());
  status.set_owner(caller.name);
  status.set_output(canonical_folder(request.job().output()));
  status.set_priority(request.job().priority());
  if (request.job().has_device()) {
    status.set_device(request.job().device() == v1::Job::DEVICE_CUDA ? v1::DEVICE_GPU : v1::DEVICE_CPU);
  }
  if (request.has_rerun()) *status.mutable_rerun() = request.rerun();
  JobChange planned(status, policy_.retry, now);
  planned.plan(tasks);
  const bool is_locked = is_output_locked(status.output());

  v1::SubmitJobResponse response;
  const std::scoped_lock lock(mutex_);
  if (const auto earlier = store_.archive().find_request(request_id)) {
    const auto& [id, spec] = *earlier;
    response.set_id(id);
    if (google::protobuf::util::MessageDifferencer::Equals(spec, request.job())) return response;
    throw InputError(fmt::format("the request id was used before, for job {}, which differs", id));
  }
  check_quota(tasks, caller.name);
  if (const auto user = by_output_.find(status.output()); user != by_output_.end()) {
    const v1::JobStatus& other = user->second->status;
    if (!caller.may_act_for(other.owner())) refuse_foreign_job(other.id(), other.owner());
    if (!request.replace()) {
      throw InputError(
          fmt::format("the output folder {} is in use by job {}, which is {}; --replace takes over from it",
                      status.output(), other.id(), short_name(other.state())));
    }
    response.set_replacing(other.id());
    Edit edit{now};
    change(edit, *user->second).cancel(/*force=*/false);
    commit(edit);
    return response;
  }
  if (is_locked) refuse_locked_output(status.output());
  if (std::ssize(jobs_) >= policy_.most_jobs) {
    throw QueueFull(
        fmt::format("the queue is full, with {}; try again when some have ended", counted(policy_.most_jobs, "job")));
  }
  StoredJob job{0, request.job(), planned.job()};
  store_.transaction(true, [&] { job.sequence = store_.add_job(request_id, job.spec, job.status); });
  remember(std::move(job));
  settled_until_ = Time::min();
  metrics_.count_submission();
  spdlog::info("job {} ({}) is queued", status.id(), printable(status.name()));
  response.set_id(status.id());
  return response;
}

void Coordinator::cancel(const v1::CancelJobRequest& request, Time now) {
  const std::scoped_lock lock(mutex_);
  if (has_ended(stored_summary(request.id()).state())) return;
  Edit edit{now};
  change(edit, jobs_.at(request.id())).cancel(request.force());
  commit(edit);
}

void Coordinator::pause(const std::string& id, Time now) {
  const std::scoped_lock lock(mutex_);
  Edit edit{now};
  change(edit, unended_job(id)).pause();
  commit(edit);
}

void Coordinator::resume(const std::string& id, Time now) {
  const std::scoped_lock lock(mutex_);
  Edit edit{now};
  change(edit, unended_job(id)).resume();
  commit(edit);
}

void Coordinator::set_priority(const std::string& id, int priority, Time now, const Caller& caller) {
  const v1::Rule& rule = settings::rule_of(*v1::Job::descriptor()->FindFieldByNumber(v1::Job::kPriorityFieldNumber));
  if (priority < rule.min() || priority > rule.max()) {
    throw InputError(fmt::format("a priority is from {:g} to {:g}, and {} is not", rule.min(), rule.max(), priority));
  }
  check_may_have(priority, caller);
  const std::scoped_lock lock(mutex_);
  Edit edit{now};
  change(edit, unended_job(id)).set_priority(priority);
  commit(edit);
  spdlog::info("job {} has the priority {}", id, priority);
}

void Coordinator::take_as_restored(Time now) {
  const std::scoped_lock lock(mutex_);
  restored_at_ = now;
  store_pulse(now, /*durable=*/true);
  Edit edit{now};
  for (const auto& [id, job] : jobs_) change(edit, job).take_as_restored(known_until_);
  commit(edit);
}

std::optional<Duration> Coordinator::tick(Time now) {
  const std::scoped_lock lock(mutex_);
  while (!unposted_.empty()) post(jobs_.at(*unposted_.begin()));
  store_.check();
  watch_leases(now);
  if (std::chrono::abs(now - last_pulse_) >= kPulse) {
    if (!is_restoring(now)) restored_at_.reset();
    store_pulse(now, /*durable=*/false);
  }
  if (now < settled_until_) return std::nullopt;
  const auto began = std::chrono::steady_clock::now();
  run_scheduler(now);
  const Duration pass = std::chrono::steady_clock::now() - began;
  metrics_.time_scheduling(pass);
  return pass;
}

void Coordinator::check_quota(const std::vector<v1::Task>& tasks, const std::string& owner) const {
  const std::optional<int> quota = reader_.quota_of(owner);
  for (const v1::Task& task : tasks) {
    if (!quota || gang_within(gang_bounds(task), *quota) > 0) continue;
    throw InputError(fmt::format(
        "the job could never run: {} needs {}, and the quota of {} is {}. Lower ranks or min_ranks, or ask an admin",
        task.name(), counted(gang_bounds(task).fewest, "slot"), owner, *quota));
  }
}

bool Coordinator::is_restoring(Time now) const {
  const auto is_unsettled = [](const auto& worker) {
    return !worker.second.is_confirmed || !worker.second.strays.empty();
  };
  const auto has_restored_attempt = [](const auto& job) {
    return std::ranges::any_of(job.second->status.tasks(), [](const v1::TaskStatus& task) {
      return holds_slots(task.state()) && task.restart_cause() == v1::RESTART_CAUSE_RESTORED;
    });
  };
  return restored_at_ && (now < *restored_at_ + policy_.lease || std::ranges::any_of(workers_, is_unsettled) ||
                          std::ranges::any_of(holding_slots_, has_restored_attempt));
}

void Coordinator::store_pulse(Time now, bool durable) {
  store_.transaction(durable, [&] { store_.put_pulse(restored_at_ ? Pulse{known_until_, true} : Pulse{now}); });
  last_pulse_ = now;
}

const StoredJob& Coordinator::unended_job(const std::string& id) const {
  const auto live = jobs_.find(id);
  if (live != jobs_.end() && !live->second.status.cancelled()) return live->second;
  const v1::JobSummary job = stored_summary(id);
  if (job.state() == v1::JOB_STATE_SUCCEEDED) throw InputError(fmt::format("job {} has succeeded", id));
  throw InputError(fmt::format("job {} {}; submitted again, it goes on from its last checkpoint", id,
                               job.has_reason() ? "has failed" : "was cancelled"));
}

v1::JobSummary Coordinator::stored_summary(const std::string& id) const {
  std::optional<v1::JobSummary> summary = store_.archive().find_summary(id);
  if (!summary) refuse_unknown_job(id);
  return std::move(*summary);
}

}  // namespace sla2::coordinator
