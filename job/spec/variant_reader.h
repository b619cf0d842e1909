#pragma once

#include <filesystem>
#include <functional>
#include <vector>

#include "job/spec/yaml_tree.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Takes the variants out of a job file's document. Throws InputError unless they are a section of sections.
std::vector<YamlNode> take_variants(YamlNode& document);

/// Adds to a resolved job what each variant makes of its document. Relative paths start at `folder`.
void read_variants(const std::vector<YamlNode>& variants, const YamlNode& document, const std::filesystem::path& folder,
                   const std::function<void(v1::Job&)>& fill_in, v1::Job& job);

}  // namespace sla2
