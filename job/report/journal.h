#pragma once

#include <chrono>
#include <fstream>
#include <functional>
#include <optional>
#include <vector>

#include "job/output/fence.h"
#include "job/output/output_paths.h"
#include "sla2/v1/events.pb.h"
#include "sla2/v1/report.pb.h"
#include "sla2/v1/task.pb.h"

namespace sla2 {

/// A task's steps and state, and the job's metrics.jsonl and reports, which are put together from those of all tasks.
/// Each task writes only its own parts, so tasks that run side by side need no lock. For rank 0 alone.
class Journal {
 public:
  Journal(const v1::Assignment& assignment, const Fence& fence);

  /// Says that the task runs.
  void begin();
  /// Takes up the steps of earlier attempts as far as `step`. Later ones are going to be redone.
  void rewind(int64_t step);
  const std::vector<v1::Step>& steps() const { return steps_; }
  void add(const v1::Step& step);
  /// Every few seconds, this stores the steps and summarizes them.
  void note(const v1::Progress& progress);
  /// Gives a function that stores the steps so far, from any thread.
  std::function<void()> steps_writer() const;

  /// Stores the steps, and says that the task has finished.
  void finish();
  /// Likewise for one that has failed, or with no reason has stopped. Never throws.
  void give_up(const std::optional<std::string>& reason);

  /// Brings metrics.jsonl and the reports up to date.
  void summarize() const;

 private:
  using Clock = std::chrono::steady_clock;

  void start_tensorboard(int64_t last_step);
  void store_cost() const;
  void flush();

  const v1::Assignment& assignment_;
  const Fence& fence_;
  OutputPaths paths_;
  bool has_rewound_ = false;
  std::vector<v1::Step> steps_;
  v1::Activity activity_;
  /// The first progress in the present unit, from which the pace is taken.
  v1::Progress first_;
  Clock::time_point first_at_;
  std::ofstream tensorboard_;
  Clock::time_point next_flush_;
};

}  // namespace sla2
