#pragma once

#include <string>
#include <vector>

#include "coordinator/policy.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// Gives the request a resolved job, where it has a draft or a file, and checks that as `sla2 check` does, within what
/// its owner may read. Gives what is doubtful about it. Throws InputError. It may wait for a file system.
std::vector<std::string> resolve_request(v1::SubmitJobRequest& request, const Policy& policy, const std::string& owner);

/// The tasks of a job that may be queued. Throws InputError for any other. It may wait for a file system.
std::vector<v1::Task> admit_job(const v1::SubmitJobRequest& request, const Policy& policy, const std::string& owner);

}  // namespace sla2::coordinator
