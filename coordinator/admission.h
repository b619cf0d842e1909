#pragma once

#include <string>
#include <vector>

#include "coordinator/policy.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// The tasks of a job that may be queued. Throws InputError for any other. It may wait for a file system.
std::vector<v1::Task> admit_job(const v1::SubmitJobRequest& request, const Policy& policy, const std::string& owner);

}  // namespace sla2::coordinator
