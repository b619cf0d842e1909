#include "job/report/journal.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include <algorithm>

#include "job/output/task_files.h"
#include "job/report/summary.h"
#include "job/report/tensorboard.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Clock = std::chrono::steady_clock;

constexpr std::chrono::seconds kFlushInterval{5};
// A flush rewrites every step so far, so in a long run they are spaced out to keep to this share of the time.
constexpr int kTimesFlushCost = 100;

double wall_time() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

}  // namespace

Journal::Journal(const v1::Assignment& assignment, const Fence& fence)
    : assignment_(assignment), fence_(fence), paths_(assignment.job(), assignment.task().variant()) {}

void Journal::rewind(int64_t step) {
  const fs::path path = paths_.steps(assignment_.task());
  steps_ = parse_steps(read_if_there(path), path);
  std::erase_if(steps_, [&](const v1::Step& done) { return done.step() > step; });
  start_tensorboard();
}

// TensorBoard follows a file by its offset, so each attempt appends to a new one that starts with the steps that stand.
void Journal::start_tensorboard() {
  const fs::path folder = paths_.tensorboard(assignment_.task());
  if (fs::exists(folder)) fence_.remove(folder);
  double time = wall_time();
  const fs::path path = folder / fmt::format("events.out.tfevents.{:.0f}.sla2", time);
  for (const v1::Step& step : steps_) time -= step.seconds();
  std::string records = tensorboard_header(time);
  for (const v1::Step& step : steps_) records += tensorboard_record(step, time += step.seconds());
  fence_.write(path, records);
  tensorboard_.open(path, std::ios::binary | std::ios::app);
}

void Journal::add(const v1::Step& step) {
  steps_.push_back(step);
  if (tensorboard_ && !(tensorboard_ << tensorboard_record(step, wall_time()) << std::flush)) {
    spdlog::warn("cannot write to {}; metrics.jsonl has every step", paths_.tensorboard(assignment_.task()).string());
  }
  const Clock::time_point start = Clock::now();
  if (start < next_flush_) return;
  steps_writer()();
  try {
    summarize();
  } catch (const std::runtime_error& error) {
    // The task's end tries again, and fails on it; by then its work is saved.
    spdlog::warn("the report is not up to date: {}", error.what());
  }
  next_flush_ = start + std::max<Clock::duration>(kFlushInterval, (Clock::now() - start) * kTimesFlushCost);
}

std::function<void()> Journal::steps_writer() const {
  return [this, steps = steps_] { fence_.write(paths_.steps(assignment_.task()), format_steps(steps)); };
}

void Journal::flush() const {
  steps_writer()();
  summarize();
}

void Journal::summarize() const { write_summaries(assignment_.job(), assignment_.task().variant(), fence_); }

}  // namespace sla2
