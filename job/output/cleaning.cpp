#include "job/output/cleaning.h"

#include <algorithm>

#include "job/output/checkpoint_folder.h"
#include "job/output/staged_copies.h"
#include "job/output/stored_run.h"
#include "job/output/task_result.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// A file with another hard link frees nothing.
uintmax_t bytes_freed(const fs::path& path) {
  if (fs::is_symlink(path)) return 0;
  if (!fs::is_directory(path))
    return fs::is_regular_file(path) && fs::hard_link_count(path) == 1 ? fs::file_size(path) : 0;
  uintmax_t bytes = 0;
  for (const fs::path& entry : fs::directory_iterator(path)) bytes += bytes_freed(entry);
  return bytes;
}

void add(const fs::path& path, Cleaning& cleaning) {
  if (fs::exists(path)) cleaning.needless.push_back({path, bytes_freed(path)});
}

// The evaluation may have failed, since it can be made from the model.
bool has_whole_results(const StoredRun& run) {
  const OutputPaths paths = run.paths();
  const Artifacts artifacts(run.whole_job().output());
  return std::ranges::all_of(paths.plan(), [&](const v1::Task& task) {
    if (task.stage() == v1::STAGE_EVALUATE || task.stage() == v1::STAGE_PREPARE) return true;
    if (!fs::exists(paths.result(task))) return false;
    if (plan_of(task.stage()).is_shared) return fs::exists(paths.product(task));
    return task.stage() != v1::STAGE_EXPORT || faults_of_export(paths, artifacts, *latest_result(paths, task)).empty();
  });
}

void add_run(const StoredRun& run, bool all, Cleaning& cleaning) {
  // Each folder answers for its own files alone.
  const OutputPaths paths(run.job(), "");
  if (!has_whole_results(run)) return cleaning.unfinished.push_back(paths.root());
  add(paths.replaced(), cleaning);
  for (const v1::Task& task : paths.plan()) {
    const CheckpointFolder checkpoints(paths.checkpoints(task));
    std::error_code absent;
    for (const fs::path& entry : fs::directory_iterator(checkpoints.folder(), absent)) {
      const int64_t step = step_of(entry);
      const bool is_damaged = entry.filename().string().starts_with("damaged-");
      if (is_damaged || (step > 0 && (all || step != task.steps()))) add(entry, cleaning);
    }
    if (fs::exists(paths.attempts(task)) && bytes_freed(paths.attempts(task)) > 0) add(paths.attempts(task), cleaning);
  }
}

}  // namespace

Cleaning plan_cleaning(const fs::path& folder, bool all) {
  std::vector<StoredRun> runs{StoredRun(folder)};
  const fs::path root = runs.front().job().output();
  std::error_code absent;
  for (const fs::path& variant : fs::directory_iterator(root / "variants", absent)) {
    if (!fs::is_symlink(variant) && holds_a_job(variant)) runs.emplace_back(variant);
  }
  Cleaning cleaning;
  for (const StoredRun& run : runs) add_run(run, all, cleaning);
  const auto has_sampled = [](const StoredRun& run) { return run.job().data().has_prompts(); };
  if (cleaning.unfinished.empty() && (all || std::ranges::none_of(runs, has_sampled))) add(root / "cache", cleaning);
  // A checkpoint that is kept may need its base, which the store may have lost.
  const StagedCopies copies(root);
  // A job that has staged nothing may have a folder of its user's by that name.
  if (cleaning.unfinished.empty() && fs::exists(copies.attempts()))
    add(all ? copies.folder() : copies.all_clips(), cleaning);
  std::ranges::sort(cleaning.needless, {}, &Cleaning::Entry::path);
  return cleaning;
}

}  // namespace sla2
