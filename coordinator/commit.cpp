// The one way in which state changes: an edit is stored, and then reaches the indexes and the board.

#include <spdlog/spdlog.h>

#include "coordinator/accounting.h"
#include "coordinator/coordinator.h"
#include "rpc/status.h"

namespace sla2::coordinator {

JobChange& Coordinator::change(Edit& edit, const StoredJob& job) const {
  JobChange& changed = edit.jobs.try_emplace(job.status.id(), job.status, policy_.retry, edit.now).first->second;
  if (const auto earlier = edit.rank_ends.extract(job.status.id())) {
    for (const auto& [task, ends] : earlier.mapped()) {
      for (const auto& [rank, end] : ends) changed.end_rank(task, rank, end);
    }
  }
  return changed;
}

/// A change copies and stores the whole gang, so it is kept for the few ranks whose ends decide something.
void Coordinator::end_rank(Edit& edit, const HeldRank& held, const v1::RankEnd& end) const {
  if (held.rank->has_end()) return;
  const std::string& id = held.job->status.id();
  if (!edit.jobs.contains(id) && changes_only_its_rank(*held.task, held.rank->rank(), end, edit.now)) {
    auto& ends = edit.rank_ends[id][held.task_index];
    ends[held.rank->rank()] = end;
    if (ends.size() < held.gang_stillness().size()) return;
  }
  change(edit, *held.job).end_rank(held.task_index, held.rank->rank(), end);
}

void Coordinator::commit(Edit& edit) {
  judge_workers(edit);
  const bool decides =
      !edit.jobs.empty() || !edit.new_offers.empty() || !edit.gone_workers.empty() || !edit.records.empty();
  if (!decides && edit.logs.empty() && edit.rank_ends.empty()) return;
  // The rest is not worth a wait for the disk. If a power cut takes a rank's end, that costs at worst a retry.
  store_.transaction(decides, [&] { write(edit); });
  apply(edit);
  if (decides) settled_until_ = Time::min();
}

void Coordinator::write(const Edit& edit) {
  for (const auto& [id, lines] : edit.logs) store_.append_log(id, lines);
  for (const auto& [id, tasks] : edit.rank_ends) {
    for (const auto& [task, ends] : tasks) {
      for (const auto& [rank, end] : ends) store_.add_rank_end(id, task, rank, end);
    }
  }
  for (const auto& [id, changed] : edit.jobs) {
    store_.append_log(id, changed.notes());
    for (const v1::Attempt& attempt : changed.ended_attempts()) store_.add_attempt(id, attempt);
    store_.update_job(jobs_.at(id).status, changed.job());
  }
  for (const std::string& id : edit.gone_workers) store_.remove_worker(id);
  for (const v1::Worker& offer : edit.new_offers) store_.put_worker(offer);
  for (const auto& [name, record] : edit.records) store_.put_worker_record(record);
}

void Coordinator::apply(const Edit& edit) {
  for (const auto& [name, record] : edit.records) keep_record(record);
  for (const std::string& id : edit.gone_workers) board_.workers.erase(workers_.extract(id).mapped().offer.name());
  for (const v1::Worker& offer : edit.new_offers) {
    workers_[offer.id()] = {offer, edit.now, edit.now + policy_.lease, /*responsive=*/true, /*is_confirmed=*/true};
    board_.workers.put(offer.name(), {offer, edit.now});
  }
  for (const auto& [id, tasks] : edit.rank_ends) {
    LiveJob& job = jobs_.at(id);
    for (const auto& [task, ends] : tasks) {
      std::multiset<double>& stillness = job.stillness.at(task);
      for (const auto& [index, end] : ends) {
        v1::RankStatus& rank = *job.status.mutable_tasks(task)->mutable_ranks(index);
        *rank.mutable_end() = end;
        stillness.extract(rank.still_seconds());
      }
    }
    unposted_.insert(id);
  }
  for (const auto& [id, changed] : edit.jobs) {
    StoredJob job = forget(id);
    metrics_.count_change(job.status, changed.job(), edit.now);
    for (const v1::LogLine& note : changed.notes()) spdlog::info("job {}, {}: {}", id, note.task(), note.text());
    for (const v1::Attempt& attempt : changed.ended_attempts()) owners_.count(job.status.owner(), attempt);
    job.status = changed.job();
    if (has_ended(job.status.state())) {
      board_.jobs.erase(id);
      spdlog::info("job {} has ended: {}", id, short_name(job.status.state()));
    } else {
      remember(std::move(job));
    }
  }
}

void Coordinator::remember(StoredJob job) {
  const std::string id = job.status.id();
  LiveJob& kept = jobs_[id] = {std::move(job)};
  by_output_[kept.status.output()] = &kept;
  for (int index = 0; index < kept.status.tasks_size(); ++index) {
    v1::TaskStatus& task = *kept.status.mutable_tasks(index);
    if (asks_for_slots(task)) enqueue(kept, index);
    if (!holds_slots(task.state())) continue;
    holding_slots_[standing_of(kept)] = &kept;
    std::multiset<double>& stillness = kept.stillness[index];
    for (v1::RankStatus& rank : *task.mutable_ranks()) {
      by_worker_[rank.worker_id()][id].push_back({&kept, index, &task, &rank});
      if (!rank.has_end()) stillness.insert(rank.still_seconds());
    }
  }
  post(kept);
}

StoredJob Coordinator::forget(const std::string& id) {
  const LiveJob& job = jobs_.at(id);
  for (const auto& [index, stillness] : job.stillness) {
    for (const v1::RankStatus& rank : job.status.tasks(index).ranks()) {
      const auto held = by_worker_.find(rank.worker_id());
      if (held != by_worker_.end() && held->second.erase(id) > 0 && held->second.empty()) by_worker_.erase(held);
    }
  }
  unposted_.erase(id);
  by_output_.erase(job.status.output());
  holding_slots_.erase(standing_of(job));
  for (int index = 0; index < job.status.tasks_size(); ++index) queue_.erase({standing_of(job), index});
  return std::move(jobs_.extract(id).mapped());
}

void Coordinator::keep_record(const v1::WorkerRecord& record) {
  if (is_blank(record)) {
    records_.erase(record.name());
    board_.records.erase(record.name());
  } else {
    board_.records.put(record.name(), records_[record.name()] = record);
  }
}

void Coordinator::post(const StoredJob& job) {
  board_.jobs.put(job.status.id(), {job.sequence, job.status});
  unposted_.erase(job.status.id());
}

std::vector<Coordinator::HeldRank> Coordinator::ranks_on(const std::string& worker_id) const {
  std::vector<HeldRank> held;
  const auto jobs = by_worker_.find(worker_id);
  if (jobs == by_worker_.end()) return held;
  for (const auto& [id, ranks] : jobs->second) held.insert(held.end(), ranks.begin(), ranks.end());
  return held;
}

}  // namespace sla2::coordinator
