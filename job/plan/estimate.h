#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "job/spec/job_model.h"
#include "sla2/v1/task.pb.h"

// What a job costs, from its settings and the model's sizes alone. docs/scaling.md compares it with measurements.
namespace sla2 {

/// The sizes that a transformer's memory and work depend on, in the type that estimates are made in.
struct ModelSizes {
  double dim = 0;
  double ffn_dim = 0;
  double layers = 0;
  double head_dim = 128;
  double text_dim = 4096;
};

ModelSizes sizes_of(const model::DitConfig& config);

struct Workload {
  ModelSizes sizes;
  /// Absent with full attention.
  std::optional<double> sparsity;
  /// 0 when all weights are trained.
  double lora_rank = 0;
  model::Scheme scheme;
  /// The dense forward passes of a teacher, for each sample.
  int teacher_passes = 0;
  /// Of stage 3: the intervals' output layers, and the latents that all samples carry from step to step.
  double interval_weights = 0;
  double carried_numbers = 0;
  /// With a critic: its updates for each of the student's, and the student's mean passes for a sample.
  int critic_updates = 0;
  double student_passes = 1;

  Workload of_critic() const { return {.sizes = sizes, .lora_rank = lora_rank}; }
};

/// Of one sample's forward and backward pass through the blocks, with its teacher's and without recomputation.
/// With a critic it is the mean over the steps, and includes the critic's.
double training_flops(const Workload& workload, double tokens);

struct Estimate {
  /// The peak of the job's hungriest task, on this machine's kind of rank: a GPU if it has any, or else a processor.
  double memory_per_rank_gib = 0;
  double memory_per_gpu_gib = 0;
  /// What a GPU's rank keeps on its host: all that it offloads, and its share of a save.
  double host_memory_per_gpu_gib = 0;
  /// By the job's own stages, without CUDA's context and the allocator's gaps.
  std::map<std::string, double> gpu_tensors_gib;
  /// Of the job's last training stage, over all ranks, with its longest samples. 0 if it has none.
  double flops_per_step = 0;
  /// What to change, if the job would not fit in parallel.memory_gib.
  std::vector<std::string> advice;
};

/// The job is resolved. Throws InputError if its model cannot be found.
Estimate estimate(const v1::Job& job);

/// The settings that would lower a task's memory, for when it has run out.
std::string ways_to_save_memory(const v1::Job& job, const v1::Task& task);

}  // namespace sla2
