#pragma once

#include <string>

#include "sla2/v1/job.pb.h"
#include "sla2/v1/report.pb.h"

// The report's sections about videos, as markup. Each is empty where it has nothing to say.
namespace sla2::html {

std::string verdict_section(const v1::Job& job, const v1::Report& report);
std::string samples_section(const v1::Job& job, const v1::Report& report);
std::string previews_section(const v1::Job& job, const v1::Report& report);

}  // namespace sla2::html
