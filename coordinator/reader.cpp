#include "coordinator/reader.h"

#include <fmt/core.h>

#include <algorithm>
#include <limits>
#include <set>

#include "base/error.h"
#include "base/text.h"
#include "coordinator/accounting.h"
#include "coordinator/errors.h"
#include "coordinator/job_metrics.h"
#include "coordinator/job_paths.h"
#include "coordinator/metrics.h"
#include "coordinator/outlook.h"
#include "coordinator/placement_rules.h"
#include "coordinator/summary.h"

namespace sla2::coordinator {
namespace {

constexpr int kMostListed = 1000;
constexpr int kMostAttempts = 1000;
constexpr int kMostInUsage = 10'000;
constexpr int kMostShortfalls = 10;

/// Why tasks wait, as of the latest scheduling pass.
class Reasons {
 public:
  explicit Reasons(const Board& board) {
    for (const v1::Device device : {v1::DEVICE_GPU, v1::DEVICE_CPU}) {
      if (auto queue = board.queues.find(device)) queues_[device] = std::move(queue);
    }
    for (const auto& record : board.records.all()) {
      const auto worker = board.workers.find(record->name());
      if (worker && record->cordoned()) cordoned_[device_of(worker->offer)] += worker->offer.slots();
    }
  }

  void add_to(v1::TaskStatus& task, const Board::Job& job, int index) const {
    if (!asks_for_slots(task)) return;
    const std::pair place(Standing{job.status.priority(), job.sequence}, index);
    for (const auto& [device, queue] : queues_) {
      const auto found = std::ranges::lower_bound(*queue, place, {}, &Board::WaitingTask::place);
      if (found == queue->end() || found->place != place) continue;
      task.set_waiting(explain(found->wait, found->wish, slot_name(device)));
      const Wait::Reason reason = found->wait.reason;
      if (cordoned_.contains(device) && (reason == Wait::Reason::kTooLarge || reason == Wait::Reason::kSlotsBusy)) {
        *task.mutable_waiting() += "; cordoned workers have " + counted(cordoned_.at(device), slot_name(device));
      }
    }
  }

 private:
  /// Slots, with those that are still in use.
  std::map<v1::Device, int> cordoned_;
  std::map<v1::Device, std::shared_ptr<const std::vector<Board::WaitingTask>>> queues_;
};

v1::JobSummary summarize_live(const Board::Job& job, const Reasons& reasons, Time now) {
  v1::JobSummary summary = summarize(job.status, now);
  const auto& tasks = job.status.tasks();
  const auto current = std::ranges::find(tasks, summary.current().name(), &v1::TaskStatus::name);
  reasons.add_to(*summary.mutable_current(), job, current - tasks.begin());
  return summary;
}

/// `search` is folded.
bool matches(const auto& job, const std::string& search) {
  const auto has = [&](const std::string& text) { return folded(text).find(search) != std::string::npos; };
  return search.empty() || has(job.id()) || has(job.name()) || has(job.owner());
}

void add_attempts(v1::JobStatus& job, const std::vector<v1::Attempt>& ended, Time now) {
  job.mutable_attempts()->Assign(ended.begin(), ended.end());
  for (const v1::TaskStatus& task : job.tasks()) {
    // It may have ended since the job was read.
    const auto is_latest = [&](const v1::Attempt& one) {
      return one.task() == task.name() && one.number() == task.attempt();
    };
    if (holds_slots(task.state()) && std::ranges::none_of(ended, is_latest)) {
      *job.add_attempts() = latest_attempt_of(task, now);
    }
  }
}

void add_holders(const v1::JobStatus& job, const std::map<std::string, v1::WorkerSummary*>& workers_by_id) {
  for (const v1::TaskStatus& task : job.tasks()) {
    if (!holds_slots(task.state())) continue;
    for (const v1::RankStatus& rank : task.ranks()) {
      const auto worker = workers_by_id.find(rank.worker_id());
      if (worker == workers_by_id.end()) continue;
      v1::SlotHolder& holder = *worker->second->add_holders();
      holder.set_slot(rank.slot());
      *holder.mutable_id() = id_of(job, task, rank.rank());
      holder.set_job_name(job.name());
    }
  }
}

/// The first task that is still to start and does not fit, or null.
const v1::TaskStatus* too_large(const v1::JobStatus& job, int slots) {
  const auto found = std::ranges::find_if(job.tasks(), [&](const v1::TaskStatus& task) {
    const bool will_start = task.state() == v1::TASK_STATE_WAITING || task.state() == v1::TASK_STATE_STOPPING;
    return will_start && gang_within(gang_bounds(task.plan()), slots) == 0;
  });
  return job.cancelled() || found == job.tasks().end() ? nullptr : &*found;
}

}  // namespace

v1::JobStatus Reader::job(const std::string& id, Time now, bool with_attempts) const {
  const auto live = board_.jobs.find(id);
  v1::JobStatus job = live ? live->status : stored_job(id);
  *job.mutable_slot_seconds() = cost_so_far(job, now);
  const Reasons reasons(board_);
  for (int index = 0; index < job.tasks_size(); ++index) {
    v1::TaskStatus& task = *job.mutable_tasks(index);
    *task.mutable_slot_seconds() = cost_so_far(task, now);
    if (live) reasons.add_to(task, *live, index);
  }
  add_outlook(job);
  if (with_attempts) add_attempts(job, archive_.attempts(id, kMostAttempts), now);
  return job;
}

v1::JobStatus Reader::stored_job(const std::string& id) const {
  std::optional<v1::JobStatus> job = archive_.find_job(id);
  if (!job) refuse_unknown_job(id);
  return std::move(*job);
}

/// A job's end is stored before it leaves the board. Read in this order, it may thus show twice, but is never missed.
std::map<int64_t, v1::JobSummary> Reader::summaries(int64_t ended, Time ended_since, Time now) const {
  std::map<int64_t, v1::JobSummary> ordered;
  const Reasons reasons(board_);
  for (const auto& job : board_.jobs.all()) ordered[job->sequence] = summarize_live(*job, reasons, now);
  archive_.each_ended(ended, [&](int64_t sequence, v1::JobSummary& summary) {
    if (to_time(summary.ended_at()) >= ended_since) ordered[sequence] = std::move(summary);
  });
  return ordered;
}

/// Only the page's jobs are summarized. Only a search reads all that have ended.
v1::ListJobsResponse Reader::list_jobs(const v1::JobPage& page, Time now) const {
  if (page.offset() < 0 || page.size() < 1 || page.size() > kMostListed) {
    throw InputError(fmt::format("a page has from 1 to {} jobs, and no negative offset", kMostListed));
  }
  const std::string search = folded(page.search());
  v1::ListJobsResponse response;
  int64_t count = 0;
  const auto is_on_page = [&](const auto& job) {
    return matches(job, search) && count++ >= page.offset() && response.jobs_size() < page.size();
  };
  if (page.ended()) {
    const int64_t total = archive_.count_ended();
    archive_.each_ended(search.empty() ? int64_t{page.offset()} + page.size() : total,
                        [&](int64_t, v1::JobSummary& summary) {
                          if (is_on_page(summary)) *response.add_jobs() = std::move(summary);
                        });
    if (search.empty()) count = std::max(count, total);
  } else {
    auto jobs = board_.jobs.all();
    std::ranges::sort(jobs, {}, [](const auto& job) {
      const v1::JobState state = job->status.state();
      return std::tuple(state == v1::JOB_STATE_PAUSED, state == v1::JOB_STATE_QUEUED,
                        Standing{job->status.priority(), job->sequence});
    });
    const Reasons reasons(board_);
    for (const auto& job : jobs) {
      if (is_on_page(job->status)) *response.add_jobs() = summarize_live(*job, reasons, now);
    }
  }
  response.set_total(count);
  return response;
}

v1::ListJobsResponse Reader::list_jobs(int ended, Time now) const {
  v1::ListJobsResponse response;
  for (auto& [sequence, summary] : summaries(std::clamp(ended, 0, kMostListed), Time::min(), now)) {
    *response.add_jobs() = std::move(summary);
  }
  return response;
}

v1::GetUsageResponse Reader::usage(const v1::GetUsageRequest& request, Time now) const {
  v1::GetUsageResponse response;
  v1::SlotSeconds& total = *response.mutable_total();
  auto& jobs = *response.mutable_jobs();
  std::map<std::string, v1::OwnerUsage*> by_owner;
  for (auto& [sequence, summary] : summaries(std::numeric_limits<int64_t>::max(), to_time(request.since()), now)) {
    add(total, summary.slot_seconds());
    v1::OwnerUsage*& user = by_owner[summary.owner()];
    if (user == nullptr) user = response.add_users();
    user->set_name(summary.owner());
    user->set_jobs(user->jobs() + 1);
    add(*user->mutable_slot_seconds(), summary.slot_seconds());
    summary.clear_current();
    summary.clear_reason();
    jobs.Add(std::move(summary));
  }
  const auto held = [](const auto* one) { return one->slot_seconds().working() + one->slot_seconds().redone(); };
  const auto held_more = [&](const auto* one, const auto* other) { return held(one) > held(other); };
  std::stable_sort(jobs.pointer_begin(), jobs.pointer_end(), held_more);
  std::stable_sort(response.mutable_users()->pointer_begin(), response.mutable_users()->pointer_end(), held_more);
  response.set_unlisted(std::max(0, jobs.size() - kMostInUsage));
  jobs.DeleteSubrange(jobs.size() - response.unlisted(), response.unlisted());
  return response;
}

std::string Reader::owner_of(const std::string& id) const {
  if (const auto live = board_.jobs.find(id)) return live->status.owner();
  const std::optional<v1::JobSummary> stored = archive_.find_summary(id);
  if (!stored) refuse_unknown_job(id);
  return stored->owner();
}

v1::ListUsersResponse Reader::list_users() const {
  v1::ListUsersResponse response;
  for (const auto& stored : board_.users.all()) *response.add_users() = stored->user;
  return response;
}

std::optional<v1::User> Reader::holder_of(const std::string& token_hash) const {
  const auto user = board_.holders.find(token_hash);
  return user ? std::optional(*user) : std::nullopt;
}

std::optional<int> Reader::quota_of(const std::string& user) const {
  const auto stored = board_.users.find(user);
  return stored && stored->user.slots() > 0 ? std::optional(stored->user.slots()) : std::nullopt;
}

std::string Reader::home_of(const std::string& user) const { return first_home(policy_.storage, user); }

v1::ReadLogResponse Reader::read_log(const v1::ReadLogRequest& request) const {
  if (!archive_.find_summary(request.id())) refuse_unknown_job(request.id());
  if (request.tail() < 0 || request.rank() < 0) throw InputError("neither a tail nor a rank can be negative");
  if (request.has_task() && request.cursor() == 0) {
    const v1::JobStatus job = stored_job(request.id());
    if (std::ranges::count(job.tasks(), request.task(), &v1::TaskStatus::name) == 0) {
      throw InputError(fmt::format("job {} has no task '{}'; `sla2 show` lists its tasks", job.id(),
                                   printable_lines(request.task(), 100)));
    }
  }
  return archive_.read_log(request);
}

v1::WorkerRecord Reader::record_of(const std::string& name) const {
  const auto record = board_.records.find(name);
  return record ? *record : v1::WorkerRecord();
}

v1::ListWorkersResponse Reader::list_workers(Time now) const {
  const auto summary_of = [&](const v1::Worker& offer, Time heard_at, const v1::WorkerRecord& record) {
    v1::WorkerSummary summary;
    *summary.mutable_worker() = offer;
    *summary.mutable_heard_at() = to_timestamp(heard_at);
    summary.set_drained(record.drained());
    summary.set_cordoned(record.cordoned());
    summary.set_set_aside(is_set_aside(record, policy_, now));
    summary.set_failures(record.failures());
    if (record.has_lost()) *summary.mutable_lost_at() = record.lost_at();
    return summary;
  };
  v1::ListWorkersResponse response;
  std::map<std::string, v1::WorkerSummary*> by_id;
  std::set<std::string> names;
  for (const auto& worker : board_.workers.all()) {
    const v1::Worker& offer = worker->offer;
    by_id[offer.id()] = &(*response.add_workers() = summary_of(offer, worker->heard_at, record_of(offer.name())));
    names.insert(offer.name());
  }
  for (const auto& job : board_.jobs.all()) add_holders(job->status, by_id);
  for (v1::WorkerSummary& summary : *response.mutable_workers()) {
    std::ranges::sort(*summary.mutable_holders(), {}, &v1::SlotHolder::slot);
    summary.set_busy_slots(summary.holders_size());
  }
  for (const auto& record : board_.records.all()) {
    if (!record->has_lost() || names.contains(record->name())) continue;
    *response.add_lost() = summary_of(record->lost(), to_time(record->lost_heard_at()), *record);
  }
  return response;
}

std::vector<std::string> Reader::shortfalls(const std::optional<std::string>& id) const {
  return shortfalls_among(id ? std::vector{board_.jobs.find(*id)} : board_.jobs.all());
}

std::vector<std::string> Reader::shortfalls_of(const std::string& user) const {
  auto jobs = board_.jobs.all();
  std::erase_if(jobs, [&](const auto& job) { return job->status.owner() != user; });
  return shortfalls_among(jobs);
}

std::vector<std::string> Reader::shortfalls_among(const std::vector<std::shared_ptr<const Board::Job>>& jobs) const {
  std::map<v1::Device, int> slots;
  for (const auto& worker : board_.workers.all()) {
    const v1::Worker& offer = worker->offer;
    if (takes_ranks(offer, record_of(offer.name()))) slots[device_of(offer)] += offer.slots();
  }
  const v1::Device for_new_jobs = slots.contains(v1::DEVICE_GPU) ? v1::DEVICE_GPU : v1::DEVICE_CPU;
  std::vector<std::string> lines;
  int count = 0;
  for (const auto& job : jobs) {
    if (!job) continue;
    const v1::JobStatus& status = job->status;
    const v1::Device device = status.device() != v1::DEVICE_UNSPECIFIED ? status.device() : for_new_jobs;
    const std::optional<int> quota = quota_of(status.owner());
    const bool is_quota = quota && too_large(status, *quota) != nullptr;
    const Wait wait =
        is_quota ? Wait{Wait::Reason::kBeyondQuota, *quota} : Wait{Wait::Reason::kTooLarge, slots[device]};
    const v1::TaskStatus* task = too_large(status, wait.count);
    if (task == nullptr || ++count > kMostShortfalls) continue;
    lines.push_back(fmt::format("job {} ({}) cannot run{}: {} {}", status.id(), printable(status.name()),
                                is_quota ? "" : " on the workers in service", task->name(),
                                explain(wait, gang_bounds(task->plan()), slot_name(device))));
  }
  if (count > kMostShortfalls) lines.push_back("nor can " + counted(count - kMostShortfalls, "other job"));
  return lines;
}

void Reader::describe(prometheus::Registry& registry, Time now) const {
  const auto posted = board_.jobs.all();
  std::vector<const v1::JobStatus*> live;
  live.reserve(posted.size());
  for (const auto& job : posted) live.push_back(&job->status);
  std::vector<v1::JobSummary> ended;
  archive_.each_ended(kMostListed, [&](int64_t, v1::JobSummary& summary) { ended.push_back(std::move(summary)); });

  describe_queue(registry, live, now);
  describe_workers(registry, list_workers(now), now);
  for (const std::string& id : jobs_with_series(live, ended, now)) {
    const auto job = board_.jobs.find(id);
    job ? describe_job(registry, job->status, now) : describe_job(registry, stored_job(id), now);
  }
}

}  // namespace sla2::coordinator
