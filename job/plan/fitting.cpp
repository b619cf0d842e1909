#include "job/plan/fitting.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "base/error.h"
#include "job/plan/stage_table.h"
#include "job/spec/job_ranks.h"

namespace sla2 {
namespace {

constexpr int kMostRanksAdvised = 1024;

// Sharding, and whether to recompute.
constexpr std::array<std::pair<v1::Parallel::Shard, bool>, 6> kByCost{{{v1::Parallel::SHARD_NONE, false},
                                                                       {v1::Parallel::SHARD_OPTIMIZER, false},
                                                                       {v1::Parallel::SHARD_NONE, true},
                                                                       {v1::Parallel::SHARD_OPTIMIZER, true},
                                                                       {v1::Parallel::SHARD_FULL, false},
                                                                       {v1::Parallel::SHARD_FULL, true}}};

std::string changes(const v1::Job& from, const v1::Job& to) {
  std::vector<std::string> keys;
  const v1::Parallel& was = from.parallel();
  const v1::Parallel& now = to.parallel();
  if (to.precision() != from.precision()) keys.emplace_back("precision: bfloat16");
  if (to.ranks() != from.ranks()) keys.push_back(fmt::format("ranks: {}", to.ranks()));
  if (from.has_min_ranks() && !to.has_min_ranks()) keys.emplace_back("no min_ranks");
  if (was.has_shard_ranks() && !now.has_shard_ranks()) keys.emplace_back("no parallel.shard_ranks");
  if (now.recompute() != was.recompute()) keys.emplace_back("parallel.recompute: true");
  if (now.shard() != was.shard())
    keys.emplace_back(now.shard() == v1::Parallel::SHARD_FULL ? "parallel.shard: full" : "parallel.shard: optimizer");
  if (now.sequence() != was.sequence()) keys.push_back(fmt::format("parallel.sequence: {}", now.sequence()));
  if (now.frozen_ranks() != was.frozen_ranks())
    keys.push_back(fmt::format("parallel.frozen_ranks: {}", now.frozen_ranks()));
  if (now.offload_size() != was.offload_size()) {
    std::vector<std::string_view> names;
    if (offloads(to, v1::Parallel::OFFLOAD_WEIGHTS)) names.emplace_back("weights");
    if (offloads(to, v1::Parallel::OFFLOAD_ACTIVATIONS)) names.emplace_back("activations");
    keys.push_back(fmt::format("parallel.offload: [{}]", fmt::join(names, ", ")));
  }
  for (const v1::Stage stage : tuning_stages(to)) {
    if (lora_settings(to, stage) != nullptr && lora_settings(from, stage) == nullptr)
      keys.push_back(stage_name(stage) + ".lora: {rank: 32}");
  }
  return fmt::format("{}", fmt::join(keys, ", "));
}

v1::Job on_ranks(v1::Job job, int ranks) {
  job.set_ranks(ranks);
  job.clear_min_ranks();
  v1::Parallel& parallel = *job.mutable_parallel();
  parallel.set_sequence(std::min(parallel.sequence(), ranks));
  if (parallel.frozen_ranks() > ranks) parallel.set_frozen_ranks(ranks);
  return job;
}

struct Fitter {
  ModelSizes sizes;
  Hardware hardware;

  bool fits(const v1::Job& job) const { return peak_gib(job, sizes, hardware) <= job.parallel().memory_gib(); }

  // A rank without a head would have little to do.
  void add_frozen_ranks(v1::Job& job) const {
    if (!job.has_model() || job.calibrate().has_recordings()) return;
    const int most = std::min(fewest_ranks(job), static_cast<int>(std::lround(sizes.dim / sizes.head_dim)));
    for (int ranks = frozen_ranks(job) + 1; ranks <= most; ++ranks) {
      const StageMemory memory = tensor_gib(job, sizes, hardware);
      const auto is_over = [&](v1::Stage stage) {
        return memory.contains(stage) && with_overhead(memory.at(stage), hardware) > job.parallel().memory_gib();
      };
      if (!is_over(v1::STAGE_CALIBRATE) && !is_over(v1::STAGE_EVALUATE)) return;
      job.mutable_parallel()->set_frozen_ranks(ranks);
    }
  }

  // Only settings of `parallel`, which change no result but by rounding. The later a loop turns, the more it costs.
  std::optional<v1::Job> cheapest_parallel(const v1::Job& job) const {
    const auto offload = [](v1::Job& other, v1::Parallel::Offload what) {
      if (!offloads(other, what)) other.mutable_parallel()->add_offload(what);
    };
    for (const auto& [weights, activations] : {std::pair{false, false}, {false, true}, {true, false}, {true, true}}) {
      for (int sequence = job.parallel().sequence(); sequence <= fewest_ranks(job); ++sequence) {
        if (job.ranks() % sequence != 0 || fewest_ranks(job) % sequence != 0) continue;
        for (const auto& [shard, recompute] : kByCost) {
          v1::Job other = job;
          other.mutable_parallel()->set_sequence(sequence);
          if (recompute || activations) other.mutable_parallel()->set_recompute(true);
          other.mutable_parallel()->set_shard(std::max(shard, job.parallel().shard()));
          if (weights) offload(other, v1::Parallel::OFFLOAD_WEIGHTS);
          if (activations) offload(other, v1::Parallel::OFFLOAD_ACTIVATIONS);
          add_frozen_ranks(other);
          if (fits(other)) return other;
        }
      }
    }
    return std::nullopt;
  }

  // With every setting, and as many ranks as are of use.
  std::string what_is_left(const v1::Job& job) const {
    const auto heads = static_cast<int>(std::lround(sizes.dim / sizes.head_dim));
    v1::Job least = on_ranks(job, kMostRanksAdvised);
    v1::Parallel& parallel = *least.mutable_parallel();
    parallel.Clear();
    parallel.set_shard(v1::Parallel::SHARD_FULL);
    parallel.set_sequence(kMostRanksAdvised);
    parallel.set_frozen_ranks(heads);
    parallel.set_recompute(true);
    parallel.add_offload(v1::Parallel::OFFLOAD_WEIGHTS);
    parallel.add_offload(v1::Parallel::OFFLOAD_ACTIVATIONS);
    const StageMemory memory = tensor_gib(least, sizes, hardware);
    const auto [stage, gib] = *std::ranges::max_element(memory, {}, &StageMemory::value_type::second);
    return fmt::format(
        "No number of ranks helps: {} needs {:.1f} GiB at the least. Take a smaller data.size or "
        "data.frames, or a smaller model or text encoder.",
        stage_name(stage), with_overhead(gib, hardware));
  }

  // What takes more than the job has, or trains less, comes last.
  std::vector<v1::Job> ways_to_fit(v1::Job job) const {
    if (hardware == Hardware::kGpu && job.precision() == v1::Job::PRECISION_FLOAT32) {
      job.set_precision(v1::Job::PRECISION_BFLOAT16);
    }
    if (const std::optional<v1::Job> other = cheapest_parallel(job)) return {*other};
    std::vector<v1::Job> ways;
    v1::Job wider = job;
    wider.clear_min_ranks();
    wider.mutable_parallel()->clear_shard_ranks();
    for (; ways.empty() && wider.ranks() <= kMostRanksAdvised; wider.set_ranks(2 * wider.ranks())) {
      if (const std::optional<v1::Job> other = cheapest_parallel(wider)) ways.push_back(*other);
    }
    if (job.has_finetune() && !job.finetune().has_lora()) job.mutable_finetune()->mutable_lora()->set_rank(32);
    if (job.has_few_step() && !job.few_step().has_lora()) job.mutable_few_step()->mutable_lora()->set_rank(32);
    if (const std::optional<v1::Job> other = cheapest_parallel(job)) ways.push_back(*other);
    return ways;
  }
};

}  // namespace

void fit_to_memory(v1::Job& job, int processes) {
  for (v1::Job& variant : *job.mutable_variants()) fit_to_memory(variant, processes);
  if (!job.has_model()) return;
  // Jobs for GPUs are often submitted from a machine without any.
  const Fitter fitter{sizes_of(transformer_config(job.model())),
                      job.device() == v1::Job::DEVICE_CPU ? Hardware::kProcessor : Hardware::kGpu};
  const v1::Job given = processes > 0 ? on_ranks(job, processes) : job;
  std::optional<v1::Job> fitting = given;
  if (job.parallel().auto_()) {
    fitting = fitter.cheapest_parallel(given);
  } else if (!job.parallel().has_frozen_ranks()) {
    fitter.add_frozen_ranks(*fitting);
  }
  if (!fitting) {
    throw InputError(fmt::format("parallel.auto cannot make {} fit. {}", job.name(),
                                 memory_advice(given, fitter.sizes, fitter.hardware).value()));
  }
  if (!changes(given, *fitting).empty()) job = *fitting;
}

std::optional<std::string> memory_advice(const v1::Job& job, const ModelSizes& sizes, Hardware hardware) {
  const Fitter fitter{sizes, hardware};
  if (fitter.fits(job)) return std::nullopt;
  std::vector<std::string> ways;
  for (const v1::Job& other : fitter.ways_to_fit(job))
    ways.push_back(fmt::format("{:.1f} GiB with {}", peak_gib(other, sizes, hardware), changes(job, other)));
  return fmt::format("On {} a rank needs about {:.1f} GiB, and parallel.memory_gib is {}. {}",
                     hardware == Hardware::kGpu ? "GPUs" : "processors", peak_gib(job, sizes, hardware),
                     job.parallel().memory_gib(),
                     ways.empty() ? fitter.what_is_left(job) : fmt::format("It needs {}.", fmt::join(ways, "; or ")));
}

}  // namespace sla2
