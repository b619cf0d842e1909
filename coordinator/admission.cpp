#include "coordinator/admission.h"

#include <fmt/core.h>

#include "base/error.h"
#include "base/text.h"
#include "coordinator/job_paths.h"
#include "job/plan/plan.h"
#include "job/plan/twin_levels.h"
#include "job/preflight/load_job.h"
#include "rpc/transfer.h"

namespace sla2::coordinator {
namespace {

constexpr size_t kMostRequestIdBytes = 200;
/// As for a job file.
constexpr size_t kMostJobKib = 256;

void check_form(const v1::SubmitJobRequest& request) {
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
  if (request.rerun().from_step() < 0) throw InputError("the step to go back to is negative");
}

bool is_resolved(const v1::Job& job) {
  try {
    validate_job(job);
    return true;
  } catch (const InputError&) {
    return false;
  }
}

JobDraft draft_in(const v1::SubmitJobRequest& request, const Policy& policy, const std::string& owner) {
  const std::filesystem::path home = first_home(policy.storage, owner);
  if (!request.has_file()) return draft_of(request.job(), home);
  if (request.has_job()) throw InputError("the request has both a job and a file");
  const v1::JobFile& file = request.file();
  if (printable(file.folder()) != file.folder()) throw InputError("the job file's folder is not plain text");
  std::filesystem::path folder = file.folder().starts_with('/') ? std::filesystem::path(file.folder()) : home;
  try {
    StorageRoots(policy.storage, owner).check(folder);
  } catch (const InputError&) {
    if (!home.empty()) folder = workplace(home, folder);
  }
  return parse_draft(file.text(), file.name().empty() ? "job" : file.name(), folder,
                     {file.overrides().begin(), file.overrides().end()});
}

}  // namespace

std::vector<std::string> resolve_request(v1::SubmitJobRequest& request, const Policy& policy,
                                         const std::string& owner) {
  check_form(request);
  // Its submitter has checked it, and the coordinator need not see the storage.
  if (!request.has_file() && !request.is_draft() && is_resolved(request.job())) return {};
  JobDraft draft = draft_in(request, policy, owner);
  const auto check = [&](const v1::Job& job) {
    check_values(job);
    check_paths(job, policy.storage, owner);
  };
  *request.mutable_job() = check_draft(draft, request.rerun(), {StorageRoots(policy.storage, owner), check});
  std::vector<std::string> doubts = draft.faults.doubts();
  std::ranges::copy(twin_levels(request.job()), std::back_inserter(doubts));
  return doubts;
}

std::vector<v1::Task> admit_job(const v1::SubmitJobRequest& request, const Policy& policy, const std::string& owner) {
  check_form(request);
  validate_job(request.job());
  check_paths(request.job(), policy.storage, owner);

  std::vector<v1::Task> tasks = plan_tasks(request.job());
  if (std::ssize(tasks) > policy.most_tasks) {
    throw InputError(fmt::format("the job has {} tasks; the most is {}", tasks.size(), policy.most_tasks));
  }
  return tasks;
}

}  // namespace sla2::coordinator
