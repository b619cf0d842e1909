#pragma once

#include <string>
#include <vector>

#include "sla2/v1/events.pb.h"
#include "sla2/v1/job.pb.h"
#include "sla2/v1/report.pb.h"

namespace sla2 {

/// report.json: the fields under their own names, zeros included, absent sections left out.
std::string report_json(const v1::Report& report);

/// report.html: one page that loads nothing else. The job may be partly done; `steps` are the lines of metrics.jsonl.
std::string report_html(const v1::Job& job, const v1::Report& report, const std::vector<v1::Step>& steps);

}  // namespace sla2
