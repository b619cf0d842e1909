#include "coordinator/admission.h"

#include <fmt/core.h>

#include "base/error.h"
#include "base/storage_roots.h"
#include "job/plan/plan.h"
#include "job/spec/faults.h"
#include "job/spec/job_file.h"
#include "job/spec/settings.h"
#include "model/files/hub_cache.h"

namespace sla2::coordinator {
namespace {

constexpr size_t kMostRequestIdBytes = 200;
/// As for a job file.
constexpr size_t kMostJobKib = 256;

bool is_path(const v1::Rule& rule, const std::string& value) {
  if (rule.kind() == v1::Rule::KIND_PATH_OR_NAME) return value != rule.word() && !is_hub_name(value);
  return rule.kind() == v1::Rule::KIND_PATH;
}

/// Goes by the schema, so that no new setting with a path is missed.
void check_paths(const settings::Message& section, const std::string& name, const StorageRoots& storage) {
  for (const settings::Field* field : settings::fields_of(*section.GetDescriptor())) {
    const std::string key = join_keys(name, field->name());
    if (field->message_type() != nullptr) {
      for (const settings::Message* part : settings::sections_of(section, *field)) check_paths(*part, key, storage);
    } else {
      for (const settings::Value& value : settings::values_of(section, *field)) {
        const auto* text = std::get_if<std::string>(&value);
        try {
          if (text != nullptr && is_path(settings::rule_of(*field), *text)) storage.check(*text);
        } catch (const InputError& error) {
          throw InputError(fmt::format("{}: {}", key, error.what()));
        }
      }
    }
  }
}

}  // namespace

std::vector<v1::Task> admit_job(const v1::SubmitJobRequest& request, const Policy& policy) {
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
  if (!policy.storage.empty()) {
    const StorageRoots storage(policy.storage);
    check_paths(request.job(), "", storage);
    for (const v1::Job& variant : request.job().variants()) check_paths(variant, "variants." + variant.name(), storage);
  }

  std::vector<v1::Task> tasks = plan_tasks(request.job());
  if (std::ssize(tasks) > policy.most_tasks) {
    throw InputError(fmt::format("the job has {} tasks; the most is {}", tasks.size(), policy.most_tasks));
  }
  return tasks;
}

}  // namespace sla2::coordinator
