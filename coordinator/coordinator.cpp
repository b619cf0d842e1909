// The users' calls on jobs, and the one way in which state changes.

#include "coordinator/coordinator.h"

#include <google/protobuf/util/message_differencer.h>
#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "base/wording.h"
#include "coordinator/admission.h"
#include "coordinator/lifecycle.h"
#include "job/output/output_lock.h"
#include "rpc/status.h"

namespace sla2::coordinator {
namespace {

/// One spelling for each folder, as far as this machine can see it.
std::string canonical_folder(const std::filesystem::path& folder) {
  std::error_code unreadable;
  const std::filesystem::path real = std::filesystem::weakly_canonical(folder, unreadable);
  return ((unreadable ? folder.lexically_normal() : real) / "").parent_path();
}

v1::JobSummary summarize(const v1::JobStatus& job) {
  v1::JobSummary summary;
  summary.set_id(job.id());
  summary.set_name(job.name());
  summary.set_state(job.state());
  summary.set_priority(job.priority());
  *summary.mutable_submitted_at() = job.submitted_at();
  if (job.has_failure()) summary.set_reason(job.failure().first().end().message());
  summary.set_tasks(job.tasks_size());
  summary.set_tasks_done(std::ranges::count(job.tasks(), v1::TASK_STATE_SUCCEEDED, &v1::TaskStatus::state));
  for (const auto state :
       {v1::TASK_STATE_FAILED, v1::TASK_STATE_RUNNING, v1::TASK_STATE_STOPPING, v1::TASK_STATE_WAITING}) {
    const auto task = std::ranges::find(job.tasks(), state, &v1::TaskStatus::state);
    if (task == job.tasks().end()) continue;
    v1::TaskStatus& current = *summary.mutable_current() = *task;
    current.clear_ranks();
    current.clear_failure();
    break;
  }
  return summary;
}

}  // namespace

Coordinator::Coordinator(Store& store, const Policy& policy, Time now)
    : store_(store), policy_(policy), last_tick_(now) {
  for (StoredJob& job : store.live_jobs()) remember(std::move(job));
  for (const v1::Worker& offer : store.workers()) workers_[offer.id()] = {offer, now, now + policy.lease};
  for (const v1::WorkerRecord& record : store.worker_records()) records_[record.name()] = record;
}

v1::SubmitJobResponse Coordinator::submit(const v1::SubmitJobRequest& request, Time now) {
  const std::vector<v1::Task> tasks = admit_job(request, policy_);
  v1::JobStatus status;
  status.set_id(random_id());
  status.set_name(request.job().name());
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
  if (const auto earlier = store_.find_request(request.request_id())) {
    response.set_id(earlier->status.id());
    if (google::protobuf::util::MessageDifferencer::Equals(earlier->spec, request.job())) return response;
    throw InputError(fmt::format("the request id was used before, for job {}, which differs", earlier->status.id()));
  }
  if (const auto user = by_output_.find(status.output()); user != by_output_.end()) {
    const v1::JobStatus& other = user->second->status;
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
  store_.transaction(true, [&] { job.sequence = store_.add_job(request.request_id(), job.spec, job.status); });
  remember(std::move(job));
  settled_until_ = Time::min();
  metrics_.count_submission();
  spdlog::info("job {} ({}) is queued", status.id(), printable(status.name()));
  response.set_id(status.id());
  return response;
}

v1::JobStatus Coordinator::job(const std::string& id) {
  const std::scoped_lock lock(mutex_);
  return find_status(id);
}

v1::ListJobsResponse Coordinator::list_jobs(int ended) {
  const std::scoped_lock lock(mutex_);
  std::map<int64_t, v1::JobSummary> ordered;
  for (const StoredJob& job : store_.ended_jobs(ended)) ordered[job.sequence] = summarize(job.status);
  for (const auto& [id, job] : jobs_) {
    v1::JobSummary& summary = ordered[job.sequence] = summarize(job.status);
    const auto current = std::ranges::find(job.status.tasks(), summary.current().name(), &v1::TaskStatus::name);
    add_reason(*summary.mutable_current(), job, current - job.status.tasks().begin());
  }
  v1::ListJobsResponse response;
  for (auto& [sequence, summary] : ordered) *response.add_jobs() = std::move(summary);
  return response;
}

void Coordinator::cancel(const v1::CancelJobRequest& request, Time now) {
  const std::scoped_lock lock(mutex_);
  if (has_ended(find_status(request.id()).state())) return;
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

v1::ReadLogResponse Coordinator::read_log(const v1::ReadLogRequest& request) {
  const std::scoped_lock lock(mutex_);
  if (!jobs_.contains(request.id())) find_status(request.id());
  return store_.read_log(request);
}

void Coordinator::describe(prometheus::Registry& registry, Time now) {
  const std::scoped_lock lock(mutex_);
  std::vector<const v1::JobStatus*> jobs;
  jobs.reserve(jobs_.size());
  for (const auto& [id, job] : jobs_) jobs.push_back(&job.status);
  metrics_.describe(registry, jobs, worker_summaries(now), now);
}

std::optional<Duration> Coordinator::tick(Time now) {
  const std::scoped_lock lock(mutex_);
  watch_leases(now);
  if (now < settled_until_) return std::nullopt;
  const auto began = std::chrono::steady_clock::now();
  run_scheduler(now);
  const Duration pass = std::chrono::steady_clock::now() - began;
  metrics_.time_scheduling(pass);
  return pass;
}

JobChange& Coordinator::change(Edit& edit, const StoredJob& job) const {
  return edit.jobs.try_emplace(job.status.id(), job.status, policy_.retry, edit.now).first->second;
}

void Coordinator::commit(Edit& edit) {
  judge_workers(edit);
  const bool changes_state =
      !edit.jobs.empty() || !edit.new_offers.empty() || !edit.gone_workers.empty() || !edit.records.empty();
  if (!changes_state && edit.logs.empty()) return;
  store_.transaction(changes_state, [&] {
    for (const auto& [id, lines] : edit.logs) store_.append_log(id, lines);
    for (const auto& [id, changed] : edit.jobs) {
      store_.append_log(id, changed.notes());
      store_.update_job(changed.job());
    }
    for (const std::string& id : edit.gone_workers) store_.remove_worker(id);
    for (const v1::Worker& offer : edit.new_offers) store_.put_worker(offer);
    for (const auto& [name, record] : edit.records) store_.put_worker_record(record);
  });
  if (!changes_state) return;

  settled_until_ = Time::min();
  for (const std::string& id : edit.gone_workers) workers_.erase(id);
  for (const v1::Worker& offer : edit.new_offers) {
    workers_[offer.id()] = {offer, edit.now, edit.now + policy_.lease, true};
  }
  for (const auto& [name, record] : edit.records) {
    records_.erase(name);
    if (!is_blank(record)) records_[name] = record;
  }
  for (const auto& [id, changed] : edit.jobs) {
    StoredJob job = forget(id);
    metrics_.count_change(job.status, changed.job(), edit.now);
    for (const v1::LogLine& note : changed.notes()) spdlog::info("job {}, {}: {}", id, note.task(), note.text());
    job.status = changed.job();
    if (has_ended(job.status.state())) {
      spdlog::info("job {} has ended: {}", id, short_name(job.status.state()));
    } else {
      remember(std::move(job));
    }
  }
}

void Coordinator::remember(StoredJob job) {
  const std::string id = job.status.id();
  StoredJob& kept = jobs_[id] = std::move(job);
  by_output_[kept.status.output()] = &kept;
  for (int index = 0; index < kept.status.tasks_size(); ++index) {
    const v1::TaskStatus& task = kept.status.tasks(index);
    if (task.state() == v1::TASK_STATE_WAITING && task.has_ready_at()) enqueue(kept, index);
    if (!holds_slots(task.state())) continue;
    holding_slots_[standing_of(kept)] = &kept;
    for (const v1::RankStatus& rank : task.ranks()) by_worker_[rank.worker_id()].insert(id);
  }
}

StoredJob Coordinator::forget(const std::string& id) {
  const StoredJob& job = jobs_.at(id);
  for (const v1::TaskStatus& task : job.status.tasks()) {
    for (const v1::RankStatus& rank : task.ranks()) {
      const auto held = by_worker_.find(rank.worker_id());
      if (held != by_worker_.end() && held->second.erase(id) > 0 && held->second.empty()) by_worker_.erase(held);
    }
  }
  by_output_.erase(job.status.output());
  holding_slots_.erase(standing_of(job));
  for (int index = 0; index < job.status.tasks_size(); ++index) queue_.erase({standing_of(job), index});
  return std::move(jobs_.extract(id).mapped());
}

const StoredJob& Coordinator::unended_job(const std::string& id) {
  const v1::JobStatus status = find_status(id);
  if (status.state() == v1::JOB_STATE_SUCCEEDED) throw InputError(fmt::format("job {} has succeeded", id));
  if (status.cancelled() || has_ended(status.state())) {
    throw InputError(fmt::format("job {} {}; submitted again, it goes on from its last checkpoint", id,
                                 status.has_failure() ? "has failed" : "was cancelled"));
  }
  return jobs_.at(id);
}

v1::JobStatus Coordinator::find_status(const std::string& id) {
  if (const auto live = jobs_.find(id); live != jobs_.end()) {
    v1::JobStatus status = live->second.status;
    for (int index = 0; index < status.tasks_size(); ++index)
      add_reason(*status.mutable_tasks(index), live->second, index);
    return status;
  }
  if (const auto ended = store_.find_job(id)) return ended->status;
  throw NotFound(fmt::format("there is no job '{}'", printable_lines(id, 100)));
}

std::vector<Coordinator::HeldRank> Coordinator::ranks_on(const std::string& worker_id) {
  std::vector<HeldRank> held;
  const auto ids = by_worker_.find(worker_id);
  if (ids == by_worker_.end()) return held;
  for (const std::string& id : ids->second) {
    StoredJob& job = jobs_.at(id);
    for (int index = 0; index < job.status.tasks_size(); ++index) {
      const v1::TaskStatus& task = job.status.tasks(index);
      if (!holds_slots(task.state())) continue;
      for (const v1::RankStatus& rank : task.ranks()) {
        if (rank.worker_id() == worker_id) held.push_back({&job, index, &task, &rank});
      }
    }
  }
  return held;
}

}  // namespace sla2::coordinator
