#include "job/preflight/load_job.h"

#include "job/preflight/check_inputs.h"
#include "job/preflight/inheritance.h"

namespace sla2 {

v1::Job load_job(const std::filesystem::path& path, const std::vector<std::string>& overrides) {
  Faults faults;
  return read_job_file(path, overrides, inherit, faults);
}

v1::Job load_checked_job(const std::filesystem::path& path, const std::vector<std::string>& overrides) {
  Faults faults;
  v1::Job job = read_job_file(path, overrides, inherit, faults);
  check_inputs(job, std::move(faults));
  return job;
}

}  // namespace sla2
