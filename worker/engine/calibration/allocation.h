#pragma once

#include <cstdint>
#include <vector>

#include "sla2/v1/report.pb.h"

namespace sla2::calibration {

/// For each layer, the index of the level that it should have. The choice has the least sum of errors among all that
/// keep no more key blocks than `kept_blocks` in every layer would. One level must be within that.
std::vector<size_t> allocate_levels(const std::vector<v1::CalibrationReport>& levels, int64_t kept_blocks);

}  // namespace sla2::calibration
