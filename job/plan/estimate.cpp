#include "job/plan/estimate.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "job/plan/fitting.h"
#include "job/plan/stage_table.h"

namespace sla2 {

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
  const double backward = (workload.lora_rank > 0 ? 1 : 2) * layers + 2 * 4 * keys * sizes.dim;
  const double forward = workload.student_passes * (layers + 4 * keys * sizes.dim);
  const double learning = backward + workload.teacher_passes * (layers + 4 * tokens * sizes.dim);
  if (workload.critic_updates == 0) return sizes.layers * tokens * (forward + learning);
  return sizes.layers * tokens * (forward + learning / workload.critic_updates) +
         training_flops(workload.of_critic(), tokens);
}

Estimate estimate(const v1::Job& job) {
  const ModelSizes sizes = job.has_model() ? sizes_of(transformer_config(job.model())) : ModelSizes();
  const Hardware here = std::filesystem::exists("/dev/nvidiactl") ? Hardware::kGpu : Hardware::kProcessor;
  Estimate result{.memory_per_rank_gib = peak_gib(job, sizes, here),
                  .memory_per_gpu_gib = peak_gib(job, sizes, Hardware::kGpu),
                  .host_memory_per_gpu_gib = host_gib(job, sizes)};
  for (const auto& [stage, gib] : tensor_gib(job, sizes, Hardware::kGpu))
    result.gpu_tensors_gib[stage_name(stage)] = gib;
  if (tunes(job) || job.has_pretrain()) {
    const v1::Stage last = tunes(job) ? last_tuning(job) : v1::STAGE_PRETRAIN;
    result.flops_per_step =
        training_settings(job, last).batch() * training_flops(workload_of(job, sizes, last), most_tokens(job));
  }
  // Jobs for GPUs are often checked on a machine without any.
  const auto advise = [&](Hardware hardware) {
    if (const std::optional<std::string> advice = memory_advice(job, sizes, hardware)) result.advice.push_back(*advice);
  };
  advise(Hardware::kGpu);
  if (here == Hardware::kProcessor && job.device() != v1::Job::DEVICE_CUDA) advise(here);

  const std::vector<std::string> own_advice = result.advice;
  for (const v1::Job& variant : job.variants()) {
    const Estimate other = estimate(variant);
    result.memory_per_rank_gib = std::max(result.memory_per_rank_gib, other.memory_per_rank_gib);
    result.memory_per_gpu_gib = std::max(result.memory_per_gpu_gib, other.memory_per_gpu_gib);
    result.host_memory_per_gpu_gib = std::max(result.host_memory_per_gpu_gib, other.host_memory_per_gpu_gib);
    if (other.advice == own_advice) continue;
    for (const std::string& line : other.advice) result.advice.push_back("Variant " + variant.name() + ": " + line);
  }
  return result;
}

std::string ways_to_save_memory(const v1::Job& job, const v1::Task& task) {
  std::vector<std::string> ways;
  if (task.stage() == v1::STAGE_PRETRAIN || is_tuning(task.stage())) {
    if (!job.parallel().recompute()) ways.emplace_back("parallel.recompute: true");
    if (job.parallel().shard() != v1::Parallel::SHARD_FULL) ways.emplace_back("parallel.shard: full");
    ways.emplace_back("more ranks with a larger parallel.sequence");
  }
  const bool is_frozen = task.stage() == v1::STAGE_CALIBRATE || task.stage() == v1::STAGE_EVALUATE;
  if (is_frozen && job.has_data()) ways.emplace_back("a larger parallel.frozen_ranks");
  if (job.has_data() && job.parallel().offload_size() < 2) ways.emplace_back("on GPUs, parallel.offload");
  if (is_tuning(task.stage()) && lora_settings(job, task.stage()) == nullptr)
    ways.push_back(stage_name(task.stage()) + ".lora");
  if (task.stage() == v1::STAGE_FINETUNE && job.finetune().sample_every() > 0)
    ways.emplace_back("no finetune.sample_every");
  if (task.stage() == v1::STAGE_EVALUATE) ways.emplace_back("no evaluate.prompts and evaluate.held_out_prompts: 0");
  if (job.precision() == v1::Job::PRECISION_FLOAT32) ways.emplace_back("precision: bfloat16");
  ways.emplace_back(job.has_data() ? "a smaller data.size or data.frames" : "shorter recordings");
  return fmt::format("{}", fmt::join(ways, "; "));
}

}  // namespace sla2
