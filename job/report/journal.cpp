#include "job/report/journal.h"

#include <fmt/chrono.h>
#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include <algorithm>

#include "job/output/report_json.h"
#include "job/output/task_files.h"
#include "job/report/summary.h"
#include "job/report/tensorboard.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr std::chrono::seconds kFlushInterval{5};
// A flush rewrites every step so far, so in a long run they are spaced out to keep to this share of the time.
constexpr int kTimesFlushCost = 100;

double wall_time() {
  return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

}  // namespace

Journal::Journal(const v1::Assignment& assignment, const Fence& fence)
    : assignment_(assignment), fence_(fence), paths_(assignment.job(), assignment.task().variant()) {
  activity_.set_task(assignment.task().name());
}

void Journal::begin() {
  activity_.set_state("running");
  flush();
}

void Journal::rewind(int64_t step) {
  const fs::path path = paths_.steps(assignment_.task());
  steps_ = parse_steps(read_if_there(path), path);
  std::erase_if(steps_, [&](const v1::Step& done) { return done.step() > step; });
  has_rewound_ = true;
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
  // The attempt's first step gives the time left.
  if (step.step() == first_.done() + 1) next_flush_ = {};
  if (tensorboard_ && !(tensorboard_ << tensorboard_record(step, wall_time()) << std::flush)) {
    spdlog::warn("cannot write to {}; metrics.jsonl has every step", paths_.tensorboard(assignment_.task()).string());
  }
}

void Journal::note(const v1::Progress& progress) {
  const Clock::time_point now = Clock::now();
  activity_.set_progress(fmt::format("{} of {} {}", progress.done(), progress.total(), progress.unit()));
  if (progress.unit() != first_.unit() || progress.done() <= first_.done()) {
    first_ = progress;
    first_at_ = now;
    activity_.clear_seconds_left();
  } else {
    const double pace = std::chrono::duration<double>(now - first_at_).count() / (progress.done() - first_.done());
    activity_.set_seconds_left(pace * (progress.total() - progress.done()));
  }
  if (now >= next_flush_) flush();
}

void Journal::flush() {
  const Clock::time_point start = Clock::now();
  if (has_rewound_) steps_writer()();
  v1::Report status;
  status.set_format_version(kResultVersion);
  activity_.set_updated_at(fmt::format("{:%FT%TZ}", fmt::gmtime(static_cast<std::time_t>(wall_time()))));
  *status.add_activities() = activity_;
  fence_.write(paths_.activity(assignment_.task()), report_json(status));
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

void Journal::finish() {
  if (has_rewound_) steps_writer()();
  if (const fs::path path = paths_.activity(assignment_.task()); fs::exists(path)) fence_.remove(path);
  summarize();
}

void Journal::give_up(const std::optional<std::string>& reason) {
  activity_.set_state(reason ? "failed" : "stopped");
  if (reason) activity_.set_reason(*reason);
  activity_.clear_seconds_left();
  try {
    flush();
  } catch (const std::exception& error) {
    // The task's own failure says more, and is often the same.
    spdlog::info("the report does not say how the task ended: {}", error.what());
  }
}

void Journal::summarize() const { write_summaries(assignment_.job(), assignment_.task().variant(), fence_); }

}  // namespace sla2
