#include "worker/engine/data/prepare.h"

#include <spdlog/spdlog.h>

#include "base/error.h"
#include "base/files.h"
#include "job/output/shared_tasks.h"
#include "worker/engine/data/sampled_clips.h"
#include "worker/engine/stages/stages.h"
#include "worker/engine/task/task_inputs.h"
#include "worker/engine/task/together.h"

namespace sla2::engine {
namespace {

namespace fs = std::filesystem;

// Of every variant that this task prepares for, whichever task did that before.
data::Split earlier_split(const Context& context) {
  std::set<std::string> owners{context.task.variant()};
  for (const std::string& variant : variant_names(context.whole_job)) {
    if (tasks_of(context.whole_job, variant).front().name() != context.task.name()) continue;
    const std::map<std::string, std::string> former = former_owners(context.whole_job, variant);
    if (former.contains(short_name(context.task))) owners.insert(former.at(short_name(context.task)));
  }
  data::Split split;
  for (const std::string& owner : owners) {
    const fs::path folder =
        OutputPaths::task_folder(variant_folder(context.whole_job, owner), short_name(context.task));
    for (const char* file : {OutputPaths::kDataset, OutputPaths::kSplit}) context.storage.check(folder / file);
    split.add_stored(folder);
  }
  if (split.trained.empty() && context.result.kept()) {
    spdlog::warn("{} is lost, so the held-out clips are chosen anew; they are the same ones if the clips are",
                 context.paths.dataset().string());
  }
  return split;
}

data::ClipMaker clip_maker(const Context& context) {
  const auto load = [&](size_t expert) {
    // Each rank samples clips of its own.
    const training::Parallelism alone = parallelism_of(context, context.ranks.split(1));
    return training::FrozenModel(given_weights(context.each_part().at(expert)), alone).routed(std::nullopt);
  };
  std::string digest;
  for (const v1::Artifact& input : context.result.origin().inputs()) {
    if (input.role() == kBaseModel || input.role() == kLoras) digest += input.digest();
  }
  return {.digest = digest,
          .experts = reads_clips(context.whole_job) ? model::one_at_a_time(load) : nullptr,
          .device = context.device,
          .negative = negative_features(context)};
}

data::Manifest prepare_together(const Context& context, const data::Split& earlier) {
  const data::Gang gang{.rank = context.ranks.rank(),
                        .size = context.ranks.size(),
                        .exchange = [&](const std::string& own) { return context.ranks.exchange(own); },
                        .wants_stop = context.supervisor.wants_stop,
                        .progress = [&](const std::string& unit, int64_t done,
                                        int64_t total) { context.report_progress(unit, done, total); }};
  try {
    if (context.job.data().has_prompts()) {
      return data::sample_clips(context.job, gang, clip_maker(context), context.storage, earlier);
    }
    return data::prepare(context.job, gang, context.device, context.storage, earlier);
  } catch (const data::Interrupted&) {
    throw Stopped();
  }
}

// Which files are skipped, and why, changes no step.
bool has_other_samples(const fs::path& stored, data::Manifest manifest) {
  try {
    const data::Manifest earlier = data::manifest_from_json(read_file(stored));
    manifest.skipped = earlier.skipped;
    return manifest != earlier;
  } catch (const InputError&) {
    return true;
  }
}

v1::Report prepare(const Context& context) {
  data::Split split;
  on_every_rank(context.ranks, [&] {
    if (context.is_leader()) split = earlier_split(context);
  });
  const data::Manifest manifest = prepare_together(context, split);
  v1::Report result;
  if (!context.is_leader()) return result;
  const fs::path path = context.paths.dataset();
  if (fs::exists(path) && has_other_samples(path, manifest)) {
    spdlog::warn(
        "the clips, captions or their encoders have changed since this job began; only the steps still to come will "
        "see that");
  }
  split.add(manifest);
  context.fence.write(path.parent_path() / OutputPaths::kSplit, split.to_json());
  context.fence.write(path, data::manifest_to_json(manifest));
  *result.mutable_data() = data::data_report(manifest);
  return result;
}

// The whole model is looked at first, since encoding the clips can take hours.
ArtifactList inputs(const Context& context) {
  if (context.job.model().has_base()) std::ranges::for_each(context.each_part(), given_weights);
  check_text_encoder(context.job.model(), /*must_load=*/true);
  check_codec(context.job.model(), /*must_load=*/true);
  return initial_inputs(context, /*with_clips=*/false);
}

}  // namespace

// It runs each time, to find the clips that have changed.
const Stage kPrepare{.inputs = inputs,
                     .run = prepare,
                     .products = [](const Context& context,
                                    const v1::Report&) { return std::vector<Product>{{context.paths.dataset()}}; },
                     .stands = [](const Context&) { return false; }};

}  // namespace sla2::engine
