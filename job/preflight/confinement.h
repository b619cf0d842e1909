#pragma once

#include "base/storage_roots.h"
#include "sla2/v1/task.pb.h"

namespace sla2 {

/// Throws InputError if a file that the task may touch leads outside the storage. The coordinator has checked the
/// job's paths, but not the links below them, and links can change while a job waits.
void check_confined(const v1::Job& whole_job, const v1::Task& task, const StorageRoots& storage);

/// The same for the models and other results that a job or a variant names.
void check_inputs_confined(const v1::Job& job, const StorageRoots& storage);

/// The same for all that inherit() reads of a job or a variant that is still a draft.
void check_draft_confined(const v1::Job& draft, const StorageRoots& storage);

}  // namespace sla2
