#pragma once

#include <filesystem>
#include <vector>

#include "job/spec/faults.h"
#include "job/spec/yaml_tree.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Takes the variants out of a job file's document. Throws InputError unless they are a section of sections.
std::vector<YamlNode> take_variants(YamlNode& document);

/// What one of them makes of the document, as read_job() gives it. Throws InputError for what cannot be read.
v1::Job read_variant(const YamlNode& changes, YamlNode document, const std::filesystem::path& folder, Faults& faults);

}  // namespace sla2
