#pragma once

#include <filesystem>

#include "base/storage_roots.h"
#include "job/spec/faults.h"
#include "sla2/v1/task.pb.h"

// Checking what a job names on the Hub or in an object store, without its weights or clips. All throw InputError.
namespace sla2 {

/// Gets the settings of a job's or a variant's models. Until it loads another job, this thread then reads an s3:// base
/// from those. `root` is the output folder of the job that has all the variants.
void look_at_models(const v1::Job& job, const std::filesystem::path& root, const v1::Rerun& rerun, Faults faults);

/// A machine without keys leaves these two to the workers, and says so.
void check_stored_clips(const std::string& address);
void check_destinations(const v1::Job& whole_job, Faults faults, const StorageRoots& storage);

}  // namespace sla2
