#pragma once

#include <string>

#include "sla2/v1/job.pb.h"
#include "sla2/v1/report.pb.h"

// How the report's sections write their figures.
namespace sla2::html {

std::string percent(double share);
std::string figure(double value);
/// For a table: a large value has no exponent, and NaN is a dash.
std::string table_figure(double value);
std::string change(double from, double to);
std::string duration(double seconds);

/// The job's attention at a level: "SLA2 at 97%".
std::string attention_name(const v1::Job& job, double sparsity);
/// The same for the job's result, with what else makes that fast.
std::string tuned_name(const v1::Job& job);

// These give markup.

std::string charts(const std::string& figures);
std::string folded(const std::string& summary, const std::string& markup);
std::string player(const v1::Job& job, const v1::Video& video, const std::string& caption);

}  // namespace sla2::html
