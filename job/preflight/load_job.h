#pragma once

#include "job/output/revision.h"
#include "job/spec/job_draft.h"
#include "job/spec/job_file.h"

namespace sla2 {

/// Reads a job file and resolves it, with the defaults that come from other files.
v1::Job load_job(const std::filesystem::path& path, const std::vector<std::string>& overrides = {},
                 const v1::Rerun& rerun = {});

/// The same, but a model that cannot be downloaded is only warned of.
v1::Job load_job_for_clips(const std::filesystem::path& path, const std::vector<std::string>& overrides);

/// load_job() and then check_inputs(), whose faults then also carry their file and line. It logs what is doubtful,
/// and ends with fit_to_memory().
/// Throws InputError too if the job would throw training away, and `rerun` does not allow that.
v1::Job load_checked_job(const std::filesystem::path& path, const std::vector<std::string>& overrides = {},
                         const v1::Rerun& rerun = {}, int processes = 0);

/// What keeps the check of another's job from reading what they may not.
struct Confinement {
  StorageRoots storage;
  /// Throws InputError for a job or a variant whose own paths may not be used.
  std::function<void(const v1::Job&)> check_paths = [](const v1::Job&) {};
};

/// load_checked_job() from its second half on. It reads no file before that has been found to lie in the storage.
v1::Job check_draft(JobDraft& draft, const v1::Rerun& rerun, const Confinement& confinement = {}, int processes = 0);

/// review() of the job and each variant. Tasks have their full names.
std::vector<TaskRevision> review_all(const v1::Job& job, const v1::Rerun& rerun, const StorageRoots& storage = {});

}  // namespace sla2
