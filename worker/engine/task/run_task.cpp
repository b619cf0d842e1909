#include "worker/engine/task/run_task.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <thread>

#include "base/error.h"
#include "base/files.h"
#include "base/shared_folders.h"
#include "base/text.h"
#include "job/output/given_inputs.h"
#include "job/output/output_folder.h"
#include "job/output/shared_tasks.h"
#include "job/output/staged_copies.h"
#include "job/output/stored_run.h"
#include "job/plan/estimate.h"
#include "job/preflight/confinement.h"
#include "job/spec/job_ranks.h"
#include "worker/engine/device/gpu.h"
#include "worker/engine/device/precision.h"
#include "worker/engine/task/arrival.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

constexpr std::chrono::minutes kLongRendezvous{2};
constexpr std::chrono::milliseconds kRendezvousPoll{50};

// The leader may be downloading for hours. If it hangs, or waits in vain for this rank, the gang is ended anyway.
std::string await_file(const fs::path& path) {
  for (int64_t polls = 0; !is_there(path); ++polls) {
    if (polls == kLongRendezvous / kRendezvousPoll)
      spdlog::info("still waiting for rank 0 to write {}; do all workers mount the output folder?", path.string());
    std::this_thread::sleep_for(kRendezvousPoll);
  }
  return read_file(path);
}

parallel::Communicator& join_gang(const v1::Assignment& assignment, const Fence& fence, at::Device device) {
  const fs::path address = fence.draft("rendezvous");
  // Static, so that a failure is reported before the peers see their connections close and take the blame for it.
  static std::unique_ptr<parallel::Communicator> ranks;
  ranks = assignment.task().ranks() == 1
              ? parallel::single_rank()
              : parallel::connect_c10d({.rank = assignment.rank(),
                                        .size = assignment.task().ranks(),
                                        .host = assignment.host(),
                                        .announce = [&](const std::string& text) { write_file(address, text); },
                                        .await = [&] { return await_file(address); },
                                        .device = device,
                                        .gpu_timeout = gpu_timeout(assignment.job())});
  return *ranks;
}

at::ScalarType agree_on_type(const v1::Job& job, at::Device device, parallel::Communicator& ranks) {
  const std::string name = lower_case(v1::Job::Precision_Name(job.precision()));
  const at::ScalarType own = device::compute_type(name.substr(name.find('_') + 1), device);
  if (job.precision() != v1::Job::PRECISION_FASTEST) return own;
  // The ranks' processors may differ, and they exchange activations and weights in this type.
  const at::ScalarType type = ranks.any(own == at::kFloat) ? at::kFloat : own;
  spdlog::info("the fastest precision is {}", type == at::kFloat ? "float32" : "bfloat16");
  return type;
}

bool stands(const Stage& stage, const Context& context) {
  const auto open = [&] {
    ArtifactList inputs = stage.inputs(context);
    inputs.MergeFrom(own_inputs(context.job, context.task, context.artifacts));
    return context.result.open(std::move(inputs));
  };
  if (on_leader(context.ranks, open) == 0) return false;
  if (stage.stands != nullptr) return stage.stands(context);
  return on_leader(context.ranks,
                   [&] { return context.result.has_all(stage.products(context, *context.result.kept())); }) != 0;
}

// `job` is the assignment's, as stages see it.
void claim(const v1::Assignment& assignment, const v1::Job& job, const StorageRoots& storage, const Fence& fence) {
  const auto claim_folder = [&](const std::string& variant) {
    return claim_output(assignment.job(), variant, assignment.job_id(), assignment.rerun(), storage);
  };
  const std::string& own = assignment.task().variant();
  check_confined(job, assignment.task(), storage);
  storage.for_writing().check(fence.draft(""));
  // All at once, so that the report mixes no old results with new ones, and a stop leaves no change half made.
  if (claim_folder("")) {
    for (const v1::Job& variant : job.variants()) {
      if (variant.name() == own || !holds_a_job(variant.output())) continue;
      try {
        check_inputs_confined(variant, storage);
        claim_folder(variant.name());
      } catch (const InputError& error) {
        spdlog::info("the variant {} will fail: {}", variant.name(), error.what());
      }
    }
  }
  if (!own.empty()) {
    check_output(variant_of(job, own));
    remember_owners(job, assignment.task());
    claim_folder(own);
  }
  fence.claim();
}

v1::Report run_within_memory(const Stage& stage, const Context& context) {
  // Worth another attempt, since the memory may have been held by a process that is on its way out.
  const auto out_of_memory = [&](std::string_view cause) {
    return std::runtime_error(fmt::format("{} ran out of memory ({}). Try: {}. `sla2 check` estimates what each saves",
                                          context.task.name(), cause.substr(0, cause.find(". GPU ")),
                                          ways_to_save_memory(context.job, context.task)));
  };
  try {
    return stage.run(context);
  } catch (const c10::OutOfMemoryError& error) {
    throw out_of_memory(error.what_without_backtrace());
  } catch (const std::bad_alloc& error) {
    throw out_of_memory(error.what());
  }
}

void run_unless_finished(const Stage& stage, const Context& context) {
  const v1::Task& task = context.task;
  const TaskResult& result = context.result;
  if (on_leader(context.ranks,
                [&] { return std::ranges::count(context.paths.plan(), task.name(), &v1::Task::name); }) == 0) {
    spdlog::info("the variant keeps the result of another's task, with which it began");
  } else if (stands(stage, context)) {
    spdlog::info("this task has finished before");
    // An earlier release recorded no provenance, so it is taken from what is there now. Its evaluation may be of other
    // clips.
    if (context.is_leader() && !result.kept()->has_provenance() && task.stage() != v1::STAGE_EVALUATE) {
      result.finish(*result.kept(), stage.products(context, *result.kept()));
    }
  } else {
    if (task.steps() == 0) context.supervisor.on_start();
    // A task that trains is reopened only if it has steps to take.
    if (context.is_leader() && task.steps() == 0) result.reopen();
    if (context.is_leader()) context.journal.begin();
    const v1::Report report = run_within_memory(stage, context);
    if (context.is_leader()) result.finish(report, stage.products(context, report));
  }
}

}  // namespace

void run_task(const Stages& stages, const v1::Assignment& assignment, const Supervisor& supervisor, at::Device device,
              parallel::Communicator* ranks) {
  const v1::Task& task = assignment.task();
  const Stage& stage = *stages.at(plan_of(task.stage()).stage);
  const StorageRoots storage({assignment.storage().begin(), assignment.storage().end()}, assignment.owner());
  const Fence fence(OutputPaths::attempts_folder(assignment.job(), task), assignment.job_id(), assignment.attempt());
  const v1::Job job = StagedCopies(assignment.job().output()).in_place_of_addresses(assignment.job());
  const auto claim_on_leader = [&] {
    if (assignment.rank() != 0) return;
    arrive_first(assignment, storage, supervisor);
    claim(assignment, job, storage, fence);
  };
  if (ranks != nullptr) {
    bool has_stopped = false;
    on_every_rank(*ranks, [&] {
      try {
        claim_on_leader();
      } catch (const Stopped&) {
        has_stopped = true;
      }
    });
    if (ranks->any(has_stopped)) throw Stopped();
  } else {
    claim_on_leader();
    ranks = &join_gang(assignment, fence, device);
    ranks->barrier();
  }
  arrive_after_leader(variant_of(job, task.variant()), job.output(), *ranks);

  const OutputPaths paths(job, task.variant(), task.part());
  const Artifacts artifacts(job.output(), storage);
  Journal journal(assignment, fence);
  TaskResult result(task, paths, artifacts, fence);
  const JobFiles files{variant_of(job, task.variant()), paths, artifacts};
  const at::ScalarType type = agree_on_type(files.job, device, *ranks);
  const Context context{files, job, task, *ranks, fence, journal, result, supervisor, device, type, storage};
  try {
    const device::Span span(device, task.name());
    run_unless_finished(stage, context);
  } catch (const Stopped&) {
    if (context.is_leader()) journal.give_up(std::nullopt);
    throw;
  } catch (const std::exception& error) {
    if (context.is_leader()) journal.give_up(current_failure().message());
    // The first rank to end has the gang killed, and the report must say why by then.
    if (dynamic_cast<const OnAllRanks*>(&error) != nullptr) ranks->barrier();
    throw;
  }
  if (context.is_leader()) journal.finish();
}

}  // namespace sla2::engine
