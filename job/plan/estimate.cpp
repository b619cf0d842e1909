#include "job/plan/estimate.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "job/plan/memory_model.h"

namespace sla2 {
namespace {

constexpr int kMostRanksAdvised = 1024;

std::string changes(const v1::Job& from, const v1::Job& to) {
  std::vector<std::string> keys;
  const v1::Parallel& was = from.parallel();
  const v1::Parallel& now = to.parallel();
  if (to.precision() != from.precision()) keys.emplace_back("precision: bfloat16");
  if (to.ranks() != from.ranks()) keys.push_back(fmt::format("ranks: {}", to.ranks()));
  if (from.has_min_ranks() && !to.has_min_ranks()) keys.emplace_back("no min_ranks");
  if (now.recompute() != was.recompute()) keys.emplace_back("parallel.recompute: true");
  if (now.shard() != was.shard()) keys.emplace_back("parallel.shard: full");
  if (now.sequence() != was.sequence()) keys.push_back(fmt::format("parallel.sequence: {}", now.sequence()));
  return fmt::format("{}", fmt::join(keys, ", "));
}

// Tries what costs least first, and more ranks last.
std::optional<v1::Job> smallest_change(v1::Job job, const ModelSizes& sizes, Hardware hardware) {
  const auto fits = [&] { return peak_gib(job, sizes, hardware) <= job.parallel().memory_gib(); };
  if (hardware == Hardware::kGpu && job.precision() == v1::Job::PRECISION_FLOAT32) {
    job.set_precision(v1::Job::PRECISION_BFLOAT16);
    if (fits()) return job;
  }
  job.mutable_parallel()->set_recompute(true);
  if (fits()) return job;
  job.mutable_parallel()->set_shard(v1::Parallel::SHARD_FULL);
  if (fits()) return job;
  job.clear_min_ranks();
  const int least_sequence = job.parallel().sequence();
  for (; job.ranks() <= kMostRanksAdvised; job.set_ranks(2 * job.ranks())) {
    for (int sequence = least_sequence; sequence <= job.ranks(); ++sequence) {
      job.mutable_parallel()->set_sequence(sequence);
      if (job.ranks() % sequence == 0 && fits()) return job;
    }
  }
  return std::nullopt;
}

void advise(const v1::Job& job, const ModelSizes& sizes, Hardware hardware, std::vector<std::string>& advice) {
  const double needed = peak_gib(job, sizes, hardware);
  if (needed <= job.parallel().memory_gib()) return;
  const std::optional<v1::Job> other = smallest_change(job, sizes, hardware);
  advice.push_back(fmt::format(
      "On {} a rank needs about {:.1f} GiB, and parallel.memory_gib is {}. {}",
      hardware == Hardware::kGpu ? "GPUs" : "processors", needed, job.parallel().memory_gib(),
      other ? fmt::format("It needs {:.1f} GiB with {}.", peak_gib(*other, sizes, hardware), changes(job, *other))
            : "No number of ranks helps: take a smaller data.size or data.frames, or a smaller model."));
}

}  // namespace

ModelSizes sizes_of(const model::DitConfig& config) {
  const auto real = [](int64_t size) { return static_cast<double>(size); };
  return {real(config.dim), real(config.ffn_dim), real(config.layers), real(config.head_dim()), real(config.text_dim)};
}

double training_flops(const Workload& workload, double tokens) {
  constexpr double kKeyBlock = 64;
  const ModelSizes& sizes = workload.sizes;
  const double layers = 2 * (6 * sizes.dim + 2 * sizes.ffn_dim) * sizes.dim;
  double keys = tokens;
  if (workload.sparsity) {
    const double kept = std::max(1.0, std::floor(std::ceil(tokens / kKeyBlock) * (1 - *workload.sparsity) + 1e-9));
    // The linear branch costs as much as one key for each channel of a head.
    keys = std::min(tokens, kept * kKeyBlock) + sizes.head_dim;
  }
  // The backward pass takes two products for each of the forward's, or one where the weight is frozen.
  const double student = (workload.lora_rank > 0 ? 2 : 3) * layers + 3 * 4 * keys * sizes.dim;
  return sizes.layers * tokens * (student + workload.teacher_passes * (layers + 4 * tokens * sizes.dim));
}

Estimate estimate(const v1::Job& job) {
  const ModelSizes sizes = job.has_model() ? sizes_of(transformer_config(job.model())) : ModelSizes();
  const Hardware here = std::filesystem::exists("/dev/nvidiactl") ? Hardware::kGpu : Hardware::kProcessor;
  Estimate result{.memory_per_rank_gib = peak_gib(job, sizes, here),
                  .memory_per_gpu_gib = peak_gib(job, sizes, Hardware::kGpu)};
  if (job.has_finetune() || job.has_pretrain()) {
    const Workload work = workload_of(job, sizes, job.has_finetune() ? v1::STAGE_FINETUNE : v1::STAGE_PRETRAIN);
    result.flops_per_step =
        (job.has_finetune() ? job.finetune().batch() : job.pretrain().batch()) * training_flops(work, most_tokens(job));
  }
  // Jobs for GPUs are often checked on a machine without any.
  advise(job, sizes, Hardware::kGpu, result.advice);
  if (here == Hardware::kProcessor) advise(job, sizes, here, result.advice);

  const std::vector<std::string> own_advice = result.advice;
  for (const v1::Job& variant : job.variants()) {
    const Estimate other = estimate(variant);
    result.memory_per_rank_gib = std::max(result.memory_per_rank_gib, other.memory_per_rank_gib);
    result.memory_per_gpu_gib = std::max(result.memory_per_gpu_gib, other.memory_per_gpu_gib);
    if (other.advice == own_advice) continue;
    for (const std::string& line : other.advice) result.advice.push_back("Variant " + variant.name() + ": " + line);
  }
  return result;
}

std::string ways_to_save_memory(const v1::Job& job, const v1::Task& task) {
  std::vector<std::string> ways;
  if (task.stage() == v1::STAGE_PRETRAIN || task.stage() == v1::STAGE_FINETUNE) {
    if (!job.parallel().recompute()) ways.emplace_back("parallel.recompute: true");
    if (job.parallel().shard() != v1::Parallel::SHARD_FULL) ways.emplace_back("parallel.shard: full");
    ways.emplace_back("more ranks with a larger parallel.sequence");
  }
  if (task.stage() == v1::STAGE_FINETUNE && !job.finetune().has_lora()) ways.emplace_back("finetune.lora");
  if (task.stage() == v1::STAGE_FINETUNE && job.finetune().sample_every() > 0)
    ways.emplace_back("no finetune.sample_every");
  if (task.stage() == v1::STAGE_EVALUATE) ways.emplace_back("no evaluate.prompts and evaluate.held_out_prompts: 0");
  if (job.precision() == v1::Job::PRECISION_FLOAT32) ways.emplace_back("precision: bfloat16");
  ways.emplace_back(job.has_data() ? "a smaller data.size or data.frames" : "shorter recordings");
  return fmt::format("{}", fmt::join(ways, "; "));
}

}  // namespace sla2
