#pragma once

#include <string>

#include "sla2/v1/job.pb.h"
#include "sla2/v1/report.pb.h"

// The sections of the report that set a job beside its variants, and its levels beside each other.
namespace sla2::html {

std::string comparison(const v1::Job& job, const v1::Report& report);

/// Each calibrated level's error against its operations and its time. Nothing for a single level.
std::string level_plots(const v1::Job& job, const v1::Report& report);

/// Nothing if the user has scored no samples.
std::string score_table(const v1::Report& report);

}  // namespace sla2::html
