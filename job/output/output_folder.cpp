#include "job/output/output_folder.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <ranges>
#include <system_error>
#include <thread>

#include "base/error.h"
#include "base/file_lock.h"
#include "base/files.h"
#include "base/shared_folders.h"
#include "base/wording.h"
#include "job/output/checkpoint_folder.h"
#include "job/output/report_json.h"
#include "job/output/staged_copies.h"
#include "job/output/stored_run.h"
#include "job/output/task_files.h"
#include "job/spec/job_file.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr std::array kResults{
    "checkpoints",      "metrics.jsonl", "model",      "report.html", "report.json",
    "routers",          "samples",       "pretrained", "tasks",       "transformer.safetensors",
    "lora.safetensors", "variants",      "vbench",     "previews"};

bool is_present(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(fs::symlink_status(path, ignored));
}

void set_aside(const fs::path& path, const fs::path& place) {
  if (!is_present(path)) return;
  create_folders(place.parent_path());
  rename_durably(path, place);
  spdlog::warn("moved {} to {}, which `sla2 clean` removes", path.string(), place.string());
}

// The export stays, until the next one is whole.
void start_over(const OutputPaths& paths, const v1::Task& task) {
  std::vector<fs::path> made{paths.checkpoints(task)};
  if (task.stage() == v1::STAGE_EVALUATE) {
    made = {paths.samples(), paths.vbench()};
  } else if (task.stage() == v1::STAGE_FINETUNE) {
    made.push_back(paths.previews());
  } else if (plan_of(task.stage()).trains && !is_tuning(task.stage())) {
    made.push_back(OutputPaths::trained_product(paths.root(), task));
  }
  for (const fs::path& path : made) set_aside(path, paths.aside(path));
  for (const fs::path& path : {paths.steps(task), paths.partial_result(task), paths.result(task)}) remove_durably(path);
}

void go_on(const OutputPaths& paths, const TaskRevision& revision) {
  const v1::Task& task = revision.task;
  if (is_present(paths.result(task))) rename_durably(paths.result(task), paths.partial_result(task));
  const CheckpointFolder checkpoints(paths.checkpoints(task));
  const CheckpointFolder aside(paths.aside(checkpoints.folder()));
  for (const int64_t step : checkpoints.steps()) {
    if (step > revision.step) set_aside(checkpoints.path(step), aside.path(step));
  }
}

// With no training left, nothing ties a clip to its side.
void forget_clips(const OutputPaths& paths, const v1::Task& task) {
  for (const char* name : {OutputPaths::kSplit, OutputPaths::kDataset}) remove_durably(paths.folder(task) / name);
}

void record_change(const OutputPaths& paths, const TaskRevision& revision) {
  const std::string stage = stage_name(revision.task.stage());
  const auto step = static_cast<int32_t>(revision.step);
  const v1::Report earlier = read_result(paths.changes()).value_or(v1::Report());
  v1::Report record;
  record.set_format_version(kResultVersion);
  for (v1::Change change : earlier.changes()) {
    if (change.stage() == stage) {
      // After going back, a later change holds from here on.
      change.set_step(std::min(change.step(), step));
      if (revision.fate == Fate::kRedone || (change.step() == step && change.text() == revision.why)) continue;
    }
    *record.add_changes() = change;
  }
  v1::Change& change = *record.add_changes();
  change.set_stage(stage);
  change.set_step(step);
  change.set_text(revision.why);
  create_folders(paths.tasks());
  write_file(paths.changes(), report_json(record));
}

// job.json gives the settings of every result in the folder, so those of other settings go before it changes. Later
// tasks go first, so that a crash in between leaves no result without what it was made from.
void revise(v1::Job job, const std::vector<TaskRevision>& revision) {
  const OutputPaths paths(job, "");
  for (const TaskRevision& one : revision | std::views::reverse) {
    const v1::Task& task = one.task;
    remove_durably(paths.activity(task));
    if (task.stage() == v1::STAGE_PREPARE) {
      if (one.fate == Fate::kRedone && !keeps_training(revision)) {
        start_over(paths, task);
        forget_clips(paths, task);
      }
    } else if (!one.why.empty()) {
      spdlog::info("{} is {}: {}", task.name(), fate_name(one.fate), one.why);
      if (plan_of(task.stage()).trains) record_change(paths, one);
      one.fate == Fate::kRedone ? start_over(paths, task) : go_on(paths, one);
    }
  }
  if (keeps_training(revision, v1::STAGE_FINETUNE) || keeps_training(revision, v1::STAGE_FEW_STEP))
    job.mutable_attention()->set_quantization(stored_job(job.output()).attention().quantization());
  write_file(paths.job(), job_to_versioned_json(job));
}

}  // namespace

std::optional<Descriptor> await_turn(const fs::path& folder) {
  try {
    while (true) {
      if (std::optional<Descriptor> lock = try_lock(folder / ".claim")) {
        look_again(folder / ".claim");
        return lock;
      }
      std::this_thread::sleep_for(std::chrono::milliseconds(20));
    }
  } catch (const std::system_error&) {
    return std::nullopt;
  }
}

void check_writable(const fs::path& folder) {
  fs::path existing = folder;
  while (!is_present(existing) && existing.has_relative_path()) existing = existing.parent_path();
  std::error_code ignored;
  if (!fs::is_directory(existing, ignored)) throw InputError(existing.string() + " is not a folder");
  if (access(existing.c_str(), W_OK | X_OK) == 0) return;
  const std::string cause = std::generic_category().message(errno);
  throw InputError(fmt::format("cannot write to {}: {}", existing.string(), cause));
}

void check_renames(const fs::path& folder) {
  create_folders(folder);
  const fs::path probe = folder / (".probe-" + random_id());
  std::error_code error;
  try {
    create_folders(probe / "draft");
    write_file(probe / "draft/file", "");
    rename_durably(probe / "draft", probe / "published");
  } catch (const std::system_error& failure) {
    error = failure.code();
  }
  std::error_code ignored;
  fs::remove_all(probe, ignored);
  // What mounts of object stores answer. Anything else may pass.
  constexpr std::array kRefusals{ENOSYS, ENOTSUP, EXDEV, EPERM, EINVAL, EISDIR, ENOTEMPTY};
  if (!error) return;
  if (std::ranges::count(kRefusals, error.value()) == 0)
    throw std::system_error(error, "cannot write in " + folder.string());
  throw InputError(fmt::format(
      "{} is on a mount that cannot rename folders ({}), which is how checkpoints are published; choose an output "
      "folder on a disk or on NFS, and give a bucket as export.to",
      folder.string(), error.message()));
}

void check_output(const v1::Job& job) {
  check_writable(job.output());
  // Results are looked for first: another process writes job.json before any of them.
  std::vector<std::string> results;
  std::ranges::copy_if(kResults, std::back_inserter(results),
                       [&](const char* name) { return is_present(fs::path(job.output()) / name); });
  if (results.empty() || holds_a_job(job.output())) return;
  throw InputError(fmt::format("{} has no {} but holds {}, which the job would overwrite; choose another output folder",
                               job.output(), OutputPaths::kJob, fmt::join(results, ", ")));
}

bool claim_output(const v1::Job& whole_job, const std::string& variant, const std::string& job_id,
                  const v1::Rerun& rerun, const StorageRoots& storage) {
  const v1::Job& given = variant_of(whole_job, variant);
  const v1::Job job = StagedCopies(whole_job.output()).in_place_of_addresses(given);
  const fs::path mark = OutputPaths(job, "").submissions() / job_id;
  const auto is_claimed = [&] {
    if (!is_there(mark) || !holds_a_job(job.output())) return false;
    if (!differs_from_stored(job)) return true;
    throw InputError(job.output() + " has been run with other settings since this job began; submit it again");
  };
  check_output(job);
  if (is_claimed()) return false;
  check_renames(job.output());
  const std::optional<Descriptor> turn = await_turn(job.output());
  if (is_claimed()) return false;
  const std::vector<TaskRevision> revision =
      review(job, Artifacts(whole_job.output(), storage), rerun, !whole_job.variants().empty());
  require_leave(job, revision, rerun);
  revise(given, revision);
  create_folders(mark.parent_path());
  write_file(mark, "");
  return true;
}

}  // namespace sla2
