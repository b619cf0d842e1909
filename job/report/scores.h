#pragma once

#include <filesystem>
#include <vector>

#include "sla2/v1/report.pb.h"

namespace sla2 {

/// The scores that the user has left in base/ and tuned/ of a job's vbench folder, by name. docs/comparing.md has the
/// formats. A file that cannot be used is named in a warning, since it is no reason to stop a job.
std::vector<v1::Score> read_scores(const std::filesystem::path& folder);

}  // namespace sla2
