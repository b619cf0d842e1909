#pragma once

#include <filesystem>

#include "job/spec/faults.h"
#include "job/spec/yaml_tree.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// The keys of a document as a job, without defaults. Records each key's place in `faults`, and what cannot be read.
/// Relative paths start at `folder`, and stay relative if that is empty.
v1::Job read_job(const YamlNode& document, const std::filesystem::path& folder, Faults& faults);

}  // namespace sla2
