#include "job/remote/staging.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "base/object_address.h"
#include "base/shared_folders.h"
#include "base/wording.h"
#include "job/output/output_folder.h"
#include "job/output/staged_copies.h"
#include "job/output/stored_run.h"
#include "job/remote/hub.h"
#include "job/remote/mirror.h"

namespace sla2::remote {
namespace {

namespace fs = std::filesystem;

bool holds_training(const fs::path& folder) {
  if (!holds_a_job(folder)) return false;
  const v1::Job job = stored_job(folder);
  const OutputPaths paths(job, "");
  return std::ranges::any_of(paths.plan(), [&](const v1::Task& task) {
    return plan_of(task.stage()).trains && (is_there(paths.result(task)) || is_there(paths.checkpoints(task)));
  });
}

void stage_clips(const std::string& address, const StagedCopies& copies, const Fence& fence, const Watch& watch) {
  // A table names clips in and below its folder.
  mirror(list_address(address, Neighbours::kAll, watch), copies.clips(address), fence, watch);
}

void stage_model(const std::string& address, const StagedCopies& copies, const Fence& fence, const Watch& watch) {
  const Listing listing = list_address(address, Neighbours::kNone, watch);
  if (copies.has_model(address)) {
    if (is_mirrored(listing, copies.model(address))) return;
    fence.remove(copies.whole_mark(address));
  }
  mirror(listing, copies.model(address), fence, watch);
  if (list_address(address, Neighbours::kNone, watch) != listing)
    throw Unreachable(address + " changed while it was downloaded");
  fence.write(copies.whole_mark(address), "");
}

void warn_if_changed(const std::string& address, const StagedCopies& copies) {
  try {
    if (is_mirrored(list_address(address, Neighbours::kNone, {}), copies.model(address))) return;
    spdlog::warn("{} has changed; the job goes on with the copy that it was trained with, unless given --discard",
                 address);
  } catch (const std::runtime_error& error) {
    spdlog::info("the job goes on with its copy: {}", error.what());
  }
}

}  // namespace

bool keeps_copy(const std::string& base, const fs::path& root, const v1::Rerun& rerun) {
  if (!StagedCopies(root).has_model(base) || rerun.discard()) return false;
  std::error_code absent;
  const std::vector<fs::path> variants(fs::directory_iterator(root / "variants", absent), {});
  return holds_training(root) || std::ranges::any_of(variants, holds_training);
}

void bring_inputs(const v1::Assignment& assignment, const StorageRoots& storage, const Watch& watch) {
  const v1::Job& whole_job = assignment.job();
  const v1::Task& task = assignment.task();
  const StagedCopies copies(whole_job.output());
  // The task's own cannot be claimed before the folder is.
  std::optional<Fence> fence;
  const auto fenced = [&]() -> const Fence& {
    if (fence) return *fence;
    storage.for_writing().check_tree(copies.folder());
    check_output(whole_job);
    check_renames(whole_job.output());
    fence.emplace(copies.attempts() / task.name(), assignment.job_id(), assignment.attempt()).claim();
    return *fence;
  };
  // A submission's first task decides, for all variants, what their inputs make stale.
  const bool is_first = !is_there(OutputPaths(whole_job, "").submissions() / assignment.job_id());
  std::set<std::string> compared;
  const auto bring_models = [&](const v1::Job& job) {
    const std::string& base = job.model().base();
    if (is_address(base) && (!copies.has_model(base) || (is_first && compared.insert(base).second))) {
      keeps_copy(base, whole_job.output(), assignment.rerun()) ? warn_if_changed(base, copies)
                                                               : stage_model(base, copies, fenced(), watch);
    }
    download_named(part_sources_of(copies.in_place_of_addresses(job).model()), Need::kWeights, watch);
  };
  const v1::Job& own = variant_of(whole_job, task.variant());
  bring_models(own);
  for (const std::string& variant : variant_names(whole_job)) {
    try {
      if (is_first && variant != task.variant()) bring_models(variant_of(whole_job, variant));
    } catch (const InputError& error) {
      spdlog::info("another variant will fail: {}", error.what());
    }
  }
  if (task.stage() == v1::STAGE_PREPARE && is_address(own.data().path()))
    stage_clips(own.data().path(), copies, fenced(), watch);
}

void bring_clips(const v1::Job& job) {
  if (!is_address(job.data().path())) return;
  check_output(job);
  const StagedCopies copies(job.output());
  const Fence fence(copies.attempts() / "data", random_id(), 1);
  fence.claim();
  stage_clips(job.data().path(), copies, fence, {});
}

}  // namespace sla2::remote
