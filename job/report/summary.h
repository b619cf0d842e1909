#pragma once

#include "job/output/fence.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Puts together metrics.jsonl and the reports from the files of all tasks: the job's, and those of `variant` if that
/// names one.
void write_summaries(const v1::Job& job, const std::string& variant, const Fence& fence);

}  // namespace sla2
