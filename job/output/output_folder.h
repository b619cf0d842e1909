#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "base/descriptor.h"
#include "job/output/revision.h"

namespace sla2 {

/// Makes its output folder the job's, or that of one of its variants: carries out what review() finds, and writes
/// job.json. That happens once for a submission, however many of its tasks call this. Returns whether it was now.
/// Throws InputError, with nothing changed, if training would be lost without leave.
bool claim_output(const v1::Job& whole_job, const std::string& variant, const std::string& job_id,
                  const v1::Rerun& rerun = {}, const StorageRoots& storage = {});

/// Tasks that run side by side take turns at job.json. Without locks in the file system, they go ahead.
std::optional<Descriptor> await_turn(const std::filesystem::path& folder);

/// Throws InputError if the folder cannot be written to, or holds results that are no job's.
void check_output(const v1::Job& job);

/// Creates the folder. Throws InputError if its mount cannot rename folders, as that of an object store may not.
void check_renames(const std::filesystem::path& folder);

/// Throws InputError unless the folder can be written to, or be created.
void check_writable(const std::filesystem::path& folder);

}  // namespace sla2
