#pragma once

#include <filesystem>

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Whether the folder belongs to a job that has results.
bool has_begun(const std::filesystem::path& folder);

/// The job that an output folder belongs to. Throws InputError if it has none that can be read.
v1::Job stored_job(const std::filesystem::path& folder);

/// Makes the output folder this resolved job's: creates it and writes job.json, unless it is already there.
/// An InputError, with nothing overwritten, if the folder holds another job's results; it names the keys that differ.
/// Operational keys may differ. So may those of a stage that may be redone, whose result is then withdrawn.
/// Of several processes that call this at once with different jobs, one succeeds.
void claim_output(const v1::Job& job);

/// Throws what claim_output would, and writes nothing.
void check_output(const v1::Job& job);

/// Throws InputError unless the folder can be written to, or be created.
void check_writable(const std::filesystem::path& folder);

}  // namespace sla2
