#pragma once

#include <string>
#include <vector>

#include "sla2/v1/events.pb.h"
#include "sla2/v1/job.pb.h"
#include "sla2/v1/report.pb.h"

namespace sla2 {

/// report.html: one page that loads nothing else. The job may be partly done; `steps` are the lines of metrics.jsonl.
std::string report_html(const v1::Job& job, const v1::Report& report, const std::vector<v1::Step>& steps);

}  // namespace sla2
