#pragma once

#include <string>
#include <vector>

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// A warning for each group of calibration levels, of the job or a variant, that keep the same blocks and so are one
/// task run several times. The job is resolved.
std::vector<std::string> twin_levels(const v1::Job& job);

}  // namespace sla2
