#pragma once

#include <map>

#include "job/plan/estimate.h"

namespace sla2 {

enum class Hardware { kProcessor, kGpu };

/// The peak of one rank's tensors in each stage of a resolved job.
using StageMemory = std::map<v1::Stage, double>;
StageMemory tensor_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware);

/// Adds the program itself, or CUDA's context with NCCL's buffers; and the gaps that an allocator leaves.
double with_overhead(double tensors_gib, Hardware hardware);

/// The most that a GPU's rank keeps on its host.
double host_gib(const v1::Job& job, const ModelSizes& sizes);

/// The peak memory of one rank, over all of a resolved job's tasks.
double peak_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware);

/// Of a stage that trains the transformer. Its last step is its largest.
Workload workload_of(const v1::Job& job, const ModelSizes& sizes, v1::Stage stage, int64_t step = INT32_MAX);

/// The job's largest shape, and its tokens.
model::Grid largest_grid(const v1::Job& job);
double most_tokens(const v1::Job& job);

}  // namespace sla2
