#pragma once

#include <string>

#include "sla2/v1/service.pb.h"

namespace sla2::cli {

// The service's messages as text for people.

/// Why a task waits, how far it has come and how long it will take, or how long it took. It has no line break.
std::string task_detail(const v1::TaskStatus& task);

/// The first failing rank's message and last lines, then what became of the others.
std::string failure_text(const v1::AttemptFailure& failure);

/// "[finetune 1] text" for a line of rank 1. It has no line break.
std::string log_text(const v1::LogLine& line);

/// A dash for whoever has no name.
std::string owner_text(const std::string& name);

std::string job_text(const v1::JobStatus& job);
std::string jobs_text(const v1::ListJobsResponse& jobs);
std::string usage_text(const v1::GetUsageResponse& usage);
std::string workers_text(const v1::ListWorkersResponse& workers);

}  // namespace sla2::cli
