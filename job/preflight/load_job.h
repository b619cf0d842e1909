#pragma once

#include "job/spec/job_file.h"

namespace sla2 {

/// read_job_file(), with the defaults that come from the base model's files.
v1::Job load_job(const std::filesystem::path& path, const std::vector<std::string>& overrides = {});

/// load_job() and then check_inputs(), whose faults then also carry their file and line.
v1::Job load_checked_job(const std::filesystem::path& path, const std::vector<std::string>& overrides = {});

}  // namespace sla2
