#include "job/preflight/load_job.h"

#include <spdlog/spdlog.h>

#include <algorithm>

#include "base/error.h"
#include "base/text.h"
#include "job/plan/fitting.h"
#include "job/preflight/check_inputs.h"
#include "job/preflight/confinement.h"
#include "job/preflight/inheritance.h"
#include "job/preflight/remote_inputs.h"

namespace sla2 {
namespace {

v1::Job resolve(JobDraft& draft, const v1::Rerun& rerun, const Confinement& confinement, bool needs_models = true) {
  // The job comes before its variants, and its folder has the digests for all.
  std::optional<Artifacts> artifacts;
  std::filesystem::path root;
  return resolve_draft(draft, [&](v1::Job& job) {
    confinement.check_paths(job);
    check_draft_confined(job, confinement.storage);
    const bool is_variant = artifacts.has_value();
    if (!is_variant) artifacts.emplace(root = job.output(), confinement.storage);
    try {
      look_at_models(job, root, rerun, is_variant ? Faults("in the variant " + job.name()) : draft.faults);
    } catch (const InputError& error) {
      if (needs_models) throw;
      spdlog::warn("{}; no defaults are taken from it", error.what());
    }
    inherit(job, *artifacts, rerun, is_variant);
  });
}

}  // namespace

v1::Job load_job(const std::filesystem::path& path, const std::vector<std::string>& overrides, const v1::Rerun& rerun) {
  JobDraft draft = read_draft(path, overrides);
  return resolve(draft, rerun, {});
}

v1::Job load_job_for_clips(const std::filesystem::path& path, const std::vector<std::string>& overrides) {
  JobDraft draft = read_draft(path, overrides);
  return resolve(draft, {}, {}, /*needs_models=*/false);
}

v1::Job load_checked_job(const std::filesystem::path& path, const std::vector<std::string>& overrides,
                         const v1::Rerun& rerun, int processes) {
  JobDraft draft = read_draft(path, overrides);
  return check_draft(draft, rerun, {}, processes);
}

v1::Job check_draft(JobDraft& draft, const v1::Rerun& rerun, const Confinement& confinement, int processes) {
  const StorageRoots& storage = confinement.storage;
  v1::Job job = resolve(draft, rerun, confinement);
  for (const std::string& doubt : draft.faults.doubts()) spdlog::warn("{}", doubt);
  // It may have inherited paths.
  for (const std::string& variant : variant_names(job)) {
    confinement.check_paths(variant_of(job, variant));
    check_inputs_confined(variant_of(job, variant), storage);
  }
  for (const std::string& doubt : check_inputs(job, draft.faults, storage)) {
    draft.faults.doubt("model.base", doubt);
    spdlog::warn("{}", draft.faults.doubts().back());
  }
  // One of them may have been found by its name alone.
  if (const model::ModelSpec spec = model_spec(job); spec.has_experts() && job.model().has_base()) {
    const std::vector<std::string> experts = transformer_sources(job.model());
    spdlog::info("the base is {}, with the experts {} and {}", spec.title, printable(experts.front()),
                 printable(experts.back()));
  }
  fit_to_memory(job, processes);
  require_leave(job, review_all(job, rerun, storage), rerun);
  return job;
}

std::vector<TaskRevision> review_all(const v1::Job& job, const v1::Rerun& rerun, const StorageRoots& storage) {
  std::vector<TaskRevision> all;
  const Artifacts artifacts(job.output(), storage);
  for (const std::string& variant : variant_names(job)) {
    for (TaskRevision& one : review(variant_of(job, variant), artifacts, rerun, !job.variants().empty())) {
      one.task = as_task_of(variant, one.task);
      all.push_back(std::move(one));
    }
  }
  if (rerun.has_from_step() && std::ranges::none_of(all, &TaskRevision::goes_back)) {
    throw InputError(
        "--from-step is for the variants whose training is unfinished or edited, and none is; to take the job itself "
        "back, add --set variants=null");
  }
  return all;
}

}  // namespace sla2
