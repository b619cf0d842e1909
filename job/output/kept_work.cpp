#include "job/output/kept_work.h"

#include <algorithm>

#include "job/output/checkpoint_folder.h"
#include "job/output/output_paths.h"
#include "job/plan/stage_table.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

fs::recursive_directory_iterator everything_in(const fs::path& folder) {
  if (!fs::is_directory(folder)) return {};
  return {folder, fs::directory_options::skip_permission_denied};
}

}  // namespace

KeptWork::KeptWork(const v1::Job& job) {
  // The variants' folders lie within it.
  add_results(job.output());
  std::set<fs::path> caches{job.data().cache()};
  for (const v1::Job& variant : job.variants()) caches.insert(variant.data().cache());
  for (const fs::path& cache : caches) add_cache(cache);
}

bool KeptWork::has_more_than(const KeptWork& earlier) const {
  return cached_ > earlier.cached_ || !std::ranges::includes(earlier.written_, written_);
}

void KeptWork::add_results(const fs::path& output) {
  // That task runs each time, and what it keeps is in the cache.
  const std::string prepare = stage_name(v1::STAGE_PREPARE);
  for (const fs::directory_entry& file : everything_in(output)) {
    const fs::path name = file.path().filename();
    const bool is_result = name == OutputPaths::kResult || name == OutputPaths::kPartialResult;
    if (name == CheckpointFolder::kManifest || (is_result && file.path().parent_path().filename() != prepare)) {
      written_.insert(file.last_write_time());
    }
  }
}

void KeptWork::add_cache(const fs::path& cache) {
  for (const fs::directory_entry& file : everything_in(cache)) {
    if (file.path().extension() == ".safetensors") ++cached_;
  }
}

}  // namespace sla2
