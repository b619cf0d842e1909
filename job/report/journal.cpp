#include "job/report/journal.h"

#include <fmt/chrono.h>
#include <fmt/format.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <charconv>

#include "base/files.h"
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

fs::path events_file(const fs::path& folder, int64_t time) {
  return folder / fmt::format("events.out.tfevents.{}.sla2", time);
}

// The time in the name of the folder's last event file, or 0.
int64_t last_events_time(const fs::path& folder) {
  int64_t last = 0;
  std::error_code absent;
  for (const fs::path& file : fs::directory_iterator(folder, absent)) {
    const std::string dotted = file.stem().extension();
    int64_t time = 0;
    if (!dotted.empty()) std::from_chars(dotted.data() + 1, dotted.data() + dotted.size(), time);
    if (file == events_file(folder, time)) last = std::max(last, time);
  }
  return last;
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
  start_tensorboard(step);
}

// TensorBoard follows a file by its offset and then goes on to the next by name, so each attempt adds one.
void Journal::start_tensorboard(int64_t last_step) {
  const fs::path folder = paths_.tensorboard(assignment_.task());
  const int64_t earlier = last_events_time(folder);
  double time = wall_time();
  const fs::path path = events_file(folder, std::max(static_cast<int64_t>(time), earlier + 1));
  std::string records;
  if (earlier > 0) {
    // A copy takes its place, since the attempt that was replaced may still have it open.
    fence_.write(events_file(folder, earlier), read_file(events_file(folder, earlier)));
    records = tensorboard_header(last_step + 1, time);
  } else {
    for (const v1::Step& step : steps_) time -= step.seconds();
    records = tensorboard_header(1, time);
    for (const v1::Step& step : steps_) records += tensorboard_record(step, time += step.seconds());
  }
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
    store_cost();
    summarize();
  } catch (const std::runtime_error& error) {
    // The task's end tries again, and fails on it; by then its work is saved.
    spdlog::warn("the report is not up to date: {}", error.what());
  }
  next_flush_ = start + std::max<Clock::duration>(kFlushInterval, (Clock::now() - start) * kTimesFlushCost);
}

void Journal::store_cost() const {
  if (!assignment_.has_slot_seconds()) return;
  const fs::path path = paths_.cost(assignment_.task());
  v1::Report costs = read_result(path).value_or(v1::Report());
  costs.set_format_version(kResultVersion);
  const auto earlier = std::ranges::find(*costs.mutable_slot_seconds(), assignment_.job_id(), &v1::TaskCost::job_id);
  v1::TaskCost& cost = earlier != costs.mutable_slot_seconds()->end() ? *earlier : *costs.add_slot_seconds();
  cost.set_task(assignment_.task().name());
  cost.set_job_id(assignment_.job_id());
  v1::SlotSeconds& used = *cost.mutable_used() = assignment_.slot_seconds();
  used.set_working(used.working() + assignment_.task().ranks() * std::max(0.0, wall_time() - assignment_.started_at()));
  fence_.write(path, report_json(costs));
}

std::function<void()> Journal::steps_writer() const {
  return [this, steps = steps_] { fence_.write(paths_.steps(assignment_.task()), format_steps(steps)); };
}

void Journal::finish() {
  if (has_rewound_) steps_writer()();
  if (const fs::path path = paths_.activity(assignment_.task()); fs::exists(path)) fence_.remove(path);
  // A task that had finished before has not begun, and leaves its files as they are.
  if (!activity_.state().empty()) store_cost();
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
