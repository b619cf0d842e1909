#pragma once

#include <string>

#include "sla2/v1/report.pb.h"

namespace sla2 {

/// report.json: the fields under their own names, zeros included, absent sections left out.
std::string report_json(const v1::Report& report);

}  // namespace sla2
