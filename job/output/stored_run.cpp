#include "job/output/stored_run.h"

#include <algorithm>

#include "base/error.h"
#include "base/files.h"
#include "base/shared_folders.h"
#include "job/output/staged_copies.h"
#include "job/spec/job_file.h"

namespace sla2 {

namespace fs = std::filesystem;

bool holds_a_job(const fs::path& folder) {
  try {
    return is_there(folder / OutputPaths::kJob);
  } catch (const fs::filesystem_error&) {
    return false;
  }
}

v1::Job stored_job(const fs::path& folder) {
  if (!holds_a_job(folder)) throw InputError(folder.string() + " is no job's output folder: it has no job.json");
  try {
    return job_from_json(read_file(folder / OutputPaths::kJob));
  } catch (const std::runtime_error& error) {
    throw InputError(fmt::format("{} holds a job that cannot be read ({})", folder.string(), error.what()));
  }
}

StoredRun::StoredRun(const fs::path& folder) {
  v1::Job own = stored_job(folder);
  const fs::path real = fs::canonical(folder);
  own.set_output(real);
  const fs::path root = real.parent_path().parent_path();
  if (real.parent_path().filename() != "variants" || !holds_a_job(root)) {
    whole_job_ = std::move(own);
  } else {
    whole_job_ = stored_job(root);
    whole_job_.set_output(root);
    variant_ = real.filename();
    own.set_name(variant_);
    // The job need not have the variant any more.
    const auto place = std::ranges::find(*whole_job_.mutable_variants(), variant_, &v1::Job::name);
    (place == whole_job_.mutable_variants()->end() ? *whole_job_.add_variants() : *place) = std::move(own);
  }
  for (v1::Job& variant : *whole_job_.mutable_variants())
    variant.set_output(variant_folder(whole_job_, variant.name()));
  whole_job_ = StagedCopies(whole_job_.output()).in_place_of_addresses(whole_job_);
}

std::optional<fs::path> run_around(const fs::path& checkpoint) {
  fs::path checkpoints = fs::weakly_canonical(checkpoint).parent_path();
  if (model::is_expert(checkpoints.filename().string())) checkpoints = checkpoints.parent_path();
  fs::path folder = checkpoints.parent_path();
  if (folder.parent_path().filename() == "tasks") folder = folder.parent_path().parent_path();
  return checkpoints.filename() == "checkpoints" && holds_a_job(folder) ? std::optional(folder) : std::nullopt;
}

}  // namespace sla2
