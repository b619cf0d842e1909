#include "worker/engine/task/arrival.h"

#include <algorithm>

#include "base/error.h"
#include "base/shared_folders.h"
#include "job/output/staged_copies.h"
#include "job/output/stored_run.h"
#include "job/remote/delivery.h"
#include "job/remote/hub.h"
#include "job/remote/staging.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

constexpr std::chrono::minutes kPatience{3};
constexpr int64_t kMib = 1 << 20;

// Earlier tasks and attempts may have run on other machines, and so may the jobs that this one goes on from. The two
// folders of clips are large, and their readers look again themselves.
void look_again_at(const v1::Job& job, const fs::path& root) {
  const std::vector<fs::path> of_clips{job.data().cache(), StagedCopies(root).all_clips()};
  look_again_below(root, of_clips);
  for (const fs::path given : {job.model().base(), job.calibrate().from(), job.finetune().from()}) {
    if (given.is_absolute()) look_again_below(given, {given / "cache", StagedCopies(given).all_clips()});
  }
  look_again(of_clips.front() / "");
}

}  // namespace

void arrive_first(const v1::Assignment& assignment, const StorageRoots& storage, const Supervisor& supervisor) {
  const v1::Task& task = assignment.task();
  const v1::Job& job = variant_of(assignment.job(), task.variant());
  look_again_at(job, assignment.job().output());
  const remote::Watch watch = watch_for(supervisor);
  // Now, rather than after days of training. A variant that shares its clips begins with another task.
  if (job.export_().has_to() && (task.stage() == v1::STAGE_PREPARE || !holds_a_job(job.output())))
    remote::Delivery(assignment.job(), task.variant(), storage, watch).check();
  remote::bring_inputs(assignment, storage, watch);
}

void arrive_after_leader(const v1::Job& job, const fs::path& root, parallel::Communicator& ranks) {
  if (ranks.size() == 1) return;
  std::string own;
  on_every_rank(ranks, [&] {
    if (ranks.rank() > 0) look_again_at(job, root);
    const std::vector<remote::PartSource> parts = remote::part_sources_of(job.model());
    if (ranks.rank() > 0) remote::download_named(parts, remote::Need::kWeights, {.patience = kPatience});
    own = remote::named_digest(parts);
  });
  const std::vector<std::string> all = ranks.exchange(own);
  const auto other = std::ranges::find_if(all, [&](const std::string& one) { return one != all.front(); });
  if (other == all.end()) return;
  throw ErrorOnAllRanks<InputError>(fmt::format(
      "the machines of ranks 0 and {} have different revisions of a model in their Hugging Face caches; give all one "
      "HF_HOME",
      other - all.begin()));
}

remote::Watch watch_for(const Supervisor& supervisor) {
  const auto on_progress = [&supervisor](int64_t done, int64_t total) {
    if (supervisor.wants_stop()) throw Stopped();
    if (total < kMib) return;
    v1::Event event;
    event.mutable_progress()->set_unit("MiB");
    event.mutable_progress()->set_done(static_cast<int32_t>(done / kMib));
    event.mutable_progress()->set_total(static_cast<int32_t>(total / kMib));
    supervisor.report(event);
  };
  return {on_progress, kPatience};
}

}  // namespace sla2::engine
