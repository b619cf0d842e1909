#pragma once

#include "base/storage_roots.h"
#include "job/remote/transfer.h"
#include "sla2/v1/task.pb.h"

// Bringing in the inputs that a job names on the Hub or in an object store. Stages see only paths and cached names.
namespace sla2::remote {

/// Whether a job goes on with its copy of an s3:// base, whatever the store has now. The copy may be all that is left
/// of the weights that the job was trained with. `root` is the output folder of the job that has all the variants.
bool keeps_copy(const std::string& base, const std::filesystem::path& root, const v1::Rerun& rerun);

/// For a task's leader, before it claims the output folder: gets all that the task reads.
void bring_inputs(const v1::Assignment& assignment, const StorageRoots& storage, const Watch& watch);

/// Gets a job's clips alone, outside any task.
void bring_clips(const v1::Job& job);

}  // namespace sla2::remote
