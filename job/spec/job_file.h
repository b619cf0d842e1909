#pragma once

#include <filesystem>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "job/spec/faults.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

// A job is *resolved* when it is valid, every default is filled in and every path is absolute. Its attention and
// parallel sections are always present, and evaluate is present with finetune or few_step. Only threads, and the parts
// of a model that default to the base model's own, may be absent. All functions here throw InputError, with a line for
// each fault.

/// Resolves a job that came from no file, and so must have absolute paths. A resolved job comes back as it is.
v1::Job resolve_job(v1::Job job);

/// Throws unless the job is resolved. Reads no files.
void validate_job(const v1::Job& job);

/// The job in the words of a job file, as an indented JSON object. It is itself a valid job file.
std::string job_to_json(const v1::Job& job);

/// The same with a format version: the contents of job.json.
std::string job_to_versioned_json(const v1::Job& job);

/// Reads either of the two, and resolves it.
v1::Job job_from_json(std::string_view json);

/// The keys in which a variant differs from its job: "attention.method: sla, finetune.steps: 100".
std::string describe_changes(const v1::Job& job, const v1::Job& variant);

}  // namespace sla2
