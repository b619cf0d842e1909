#pragma once

#include <chrono>
#include <fstream>
#include <functional>
#include <vector>

#include "job/output/fence.h"
#include "job/output/output_paths.h"
#include "sla2/v1/events.pb.h"
#include "sla2/v1/task.pb.h"

namespace sla2 {

/// A task's steps, and the job's metrics.jsonl and reports, which are put together from those of all tasks.
/// Each task writes only its own parts, so tasks that run side by side need no lock. For rank 0 alone.
class Journal {
 public:
  Journal(const v1::Assignment& assignment, const Fence& fence);

  /// Takes up the steps of earlier attempts as far as `step`. Later ones are going to be redone.
  void rewind(int64_t step);
  const std::vector<v1::Step>& steps() const { return steps_; }
  /// Steps are stored and summarized every few seconds.
  void add(const v1::Step& step);
  /// Gives a function that stores the steps so far, from any thread.
  std::function<void()> steps_writer() const;
  /// Stores and summarizes them now.
  void flush() const;

  /// Brings metrics.jsonl and the reports up to date.
  void summarize() const;

 private:
  void start_tensorboard();

  const v1::Assignment& assignment_;
  const Fence& fence_;
  OutputPaths paths_;
  std::vector<v1::Step> steps_;
  std::ofstream tensorboard_;
  std::chrono::steady_clock::time_point next_flush_;
};

}  // namespace sla2
