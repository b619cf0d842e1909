#include "coordinator/admission.h"

#include <fmt/core.h>

#include "base/error.h"
#include "coordinator/job_paths.h"
#include "job/plan/plan.h"
#include "job/spec/job_file.h"

namespace sla2::coordinator {
namespace {

constexpr size_t kMostRequestIdBytes = 200;
/// As for a job file.
constexpr size_t kMostJobKib = 256;

}  // namespace

std::vector<v1::Task> admit_job(const v1::SubmitJobRequest& request, const Policy& policy, const std::string& owner) {
  if (request.request_id().empty() || request.request_id().size() > kMostRequestIdBytes) {
    throw InputError(fmt::format("a request id must have from 1 to {} bytes", kMostRequestIdBytes));
  }
  const size_t bytes = request.job().ByteSizeLong();
  if (bytes > kMostJobKib * 1024) throw InputError(fmt::format("the job is over {} KiB", kMostJobKib));
  v1::Job known = request.job();
  known.DiscardUnknownFields();
  if (known.ByteSizeLong() != bytes) {
    throw InputError("the job has settings that this coordinator does not know; it needs a newer sla2");
  }
  validate_job(request.job());
  if (request.rerun().from_step() < 0) throw InputError("the step to go back to is negative");
  check_paths(request.job(), policy.storage, owner);

  std::vector<v1::Task> tasks = plan_tasks(request.job());
  if (std::ssize(tasks) > policy.most_tasks) {
    throw InputError(fmt::format("the job has {} tasks; the most is {}", tasks.size(), policy.most_tasks));
  }
  return tasks;
}

}  // namespace sla2::coordinator
