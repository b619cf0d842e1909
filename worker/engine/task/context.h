#pragma once

#include <exception>
#include <functional>
#include <string>

#include "base/activity.h"
#include "base/storage_roots.h"
#include "job/output/fence.h"
#include "job/output/output_paths.h"
#include "job/output/task_result.h"
#include "job/report/journal.h"
#include "sla2/v1/events.pb.h"
#include "sla2/v1/task.pb.h"
#include "worker/engine/parallel/communicator.h"

namespace sla2::engine {

/// Thrown once a task that was asked to stop has saved what it can.
class Stopped : public std::exception {
 public:
  const char* what() const noexcept override { return "stopped on request"; }
};

/// Whoever runs the task.
struct Supervisor {
  /// Called from any thread.
  std::function<void(const v1::Event&)> report = [](const v1::Event&) {};
  std::function<bool()> wants_stop = [] { return false; };
  /// Called once the task may have something to save. Until then, as while a model loads, a stop should simply end the
  /// process.
  std::function<void()> on_start = [] {};
  /// Called in each training step, with the seconds that this rank computed.
  std::function<void(double)> on_computed = [](double) {};
};

/// A job with its files, which is all that reading its results takes.
struct JobFiles {
  /// With variants, the one that is meant.
  const v1::Job& job;
  OutputPaths paths;
  const Artifacts& artifacts;

  /// The part of the model that is meant: a task's own, or else the first.
  const model::ModelPart& part() const { return paths.part(); }
  std::vector<JobFiles> each_part() const {
    std::vector<JobFiles> all;
    for (const OutputPaths& own : paths.each_part()) all.push_back({job, own, artifacts});
    return all;
  }
  /// That of an input which each part has for itself.
  std::string role(const std::string& name) const { return name + part().tag(" of "); }
};

/// What a stage has to work with. Only the leader may use the fence, the journal and the result.
struct Context : JobFiles {
  /// The job that has all the variants.
  const v1::Job& whole_job;
  const v1::Task& task;
  parallel::Communicator& ranks;
  const Fence& fence;
  Journal& journal;
  TaskResult& result;
  const Supervisor& supervisor;
  /// Where this rank computes.
  at::Device device;
  /// What the model's linear layers compute in, on every rank.
  at::ScalarType type;
  StorageRoots storage;

  bool is_leader() const { return ranks.rank() == 0; }

  void report_progress(const std::string& unit, int64_t done, int64_t total) const {
    note_work();
    v1::Event event;
    event.mutable_progress()->set_unit(unit);
    event.mutable_progress()->set_done(done);
    event.mutable_progress()->set_total(total);
    supervisor.report(event);
    if (is_leader()) journal.note(event.progress());
  }

  /// For work that has nothing to save: reports progress, and throws Stopped if a rank is asked to. All ranks call it.
  void advance(const std::string& unit, int64_t done, int64_t total) const {
    report_progress(unit, done, total);
    if (done < total && ranks.any(supervisor.wants_stop())) throw Stopped();
  }
};

}  // namespace sla2::engine
