#include "job/report/summary.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <map>
#include <set>

#include "base/error.h"
#include "job/output/output_paths.h"
#include "job/output/report_json.h"
#include "job/output/task_files.h"
#include "job/report/report_html.h"
#include "job/report/scores.h"
#include "job/report/verdict.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// The text of the tasks' files at one time.
using Snapshot = std::map<fs::path, std::string>;

// A job or a variant.
struct Subject {
  const v1::Job& job;
  OutputPaths paths;
  // Whether its own summary is written, for which its steps are needed.
  bool is_written;
};

// By rising step.
std::set<fs::path> preview_files(const Subject& subject) {
  std::set<fs::path> files;
  std::error_code absent;
  for (const fs::path& folder : fs::directory_iterator(subject.paths.previews(), absent)) {
    if (fs::is_regular_file(folder / OutputPaths::kPreview, absent)) files.insert(folder / OutputPaths::kPreview);
  }
  return files;
}

// Its videos lie beside it. A damaged one is no reason to stop a job.
void add_preview(const Subject& subject, const fs::path& path, const std::string& text, v1::Report& report) {
  try {
    v1::Report stored = parse_result(text, path);
    for (v1::Preview& preview : *stored.mutable_previews()) {
      for (int index = 0; index < preview.samples_size(); ++index) {
        const fs::path video = path.parent_path() / fmt::format("{}.mp4", index + 1);
        preview.mutable_samples(index)->mutable_tuned()->set_path(video.lexically_relative(subject.paths.root()));
      }
      *report.add_previews() = std::move(preview);
    }
  } catch (const InputError&) {
    spdlog::warn("the report leaves out {}, which is damaged or of a later release", path.string());
  }
}

Snapshot take_snapshot(const std::vector<Subject>& subjects) {
  Snapshot files;
  const auto read = [&](const fs::path& path) {
    if (!files.contains(path)) files[path] = read_if_there(path);
  };
  for (const Subject& subject : subjects) {
    for (const v1::Task& task : subject.paths.plan()) {
      read(subject.paths.result(task));
      read(subject.paths.activity(task));
      read(subject.paths.cost(task));
      if (subject.is_written) read(subject.paths.steps(task));
    }
    read(subject.paths.changes());
    for (const fs::path& path : preview_files(subject)) read(path);
  }
  return files;
}

// Of several, the first of these that any has.
std::string state_among(const std::vector<std::string>& states) {
  for (const char* state : {"failed", "running", "stopped", "waiting"}) {
    if (std::ranges::count(states, state) > 0) return state;
  }
  return "succeeded";
}

v1::Report report_of(const Subject& subject, const Snapshot& files) {
  v1::Report report;
  const auto merge = [&](const fs::path& path) {
    if (!files.at(path).empty()) report.MergeFrom(parse_result(files.at(path), path));
  };
  std::vector<std::string> states;
  for (const v1::Task& task : subject.paths.plan()) {
    merge(subject.paths.result(task));
    merge(subject.paths.activity(task));
    merge(subject.paths.cost(task));
    if (files.at(subject.paths.result(task)).empty()) states.emplace_back("waiting");
  }
  merge(subject.paths.changes());
  for (const v1::Activity& activity : report.activities()) states.push_back(activity.state());
  report.set_state(state_among(states));
  for (const fs::path& path : preview_files(subject)) {
    if (files.contains(path)) add_preview(subject, path, files.at(path), report);
  }
  if (const std::optional<v1::Verdict> verdict = judge(report)) *report.mutable_verdict() = *verdict;
  report.clear_provenance();
  report.set_format_version(kResultVersion);
  report.set_name(subject.job.name());
  report.set_method(scheme_of(subject.job).method);
  for (const v1::Score& score : read_scores(subject.paths.vbench())) *report.add_scores() = score;
  return report;
}

void write(const Subject& subject, const v1::Report& report, const Snapshot& files, const Fence& fence) {
  std::vector<v1::Step> steps;
  for (const v1::Task& task : subject.paths.plan()) {
    const fs::path path = subject.paths.steps(task);
    std::ranges::move(parse_steps(files.at(path), path), std::back_inserter(steps));
  }
  fence.write(subject.paths.metrics(), format_steps(steps));
  fence.write(subject.paths.report_json(), report_json(report));
  fence.write(subject.paths.report_html(), report_html(subject.job, report, steps));
}

void add_variant(v1::Report variant, v1::Report& whole) {
  variant.clear_previews();
  whole.set_state(state_among({whole.state(), variant.state()}));
  for (const v1::Activity& activity : variant.activities()) {
    if (std::ranges::count(whole.activities(), activity.task(), &v1::Activity::task) == 0)
      *whole.add_activities() = activity;
  }
  variant.clear_activities();
  for (const v1::TaskCost& cost : variant.slot_seconds()) {
    const auto is_same = [&](const v1::TaskCost& other) {
      return other.task() == cost.task() && other.job_id() == cost.job_id();
    };
    if (std::ranges::none_of(whole.slot_seconds(), is_same)) *whole.add_slot_seconds() = cost;
  }
  variant.clear_slot_seconds();
  for (v1::SampleReport& sample : *variant.mutable_samples()) {
    for (v1::Video* video : {sample.mutable_base(), sample.mutable_tuned()}) {
      video->set_path(fs::path("variants") / variant.name() / video->path());
    }
  }
  *whole.add_variants() = std::move(variant);
}

}  // namespace

void write_summaries(const v1::Job& job, const std::string& variant, const Fence& fence) {
  std::vector<Subject> subjects{{job, {job, ""}, true}};
  for (const v1::Job& other : job.variants()) subjects.push_back({other, {job, other.name()}, other.name() == variant});

  // Another task may change its part meanwhile, and have its summary overwritten by this older one. Hence the loop.
  std::optional<Snapshot> written;
  for (Snapshot files = take_snapshot(subjects); files != written; files = take_snapshot(subjects)) {
    v1::Report whole = report_of(subjects.front(), files);
    for (size_t i = 1; i < subjects.size(); ++i) {
      v1::Report report = report_of(subjects[i], files);
      if (subjects[i].is_written) write(subjects[i], report, files, fence);
      add_variant(std::move(report), whole);
    }
    write(subjects.front(), whole, files, fence);
    written = std::move(files);
  }
}

}  // namespace sla2
