#pragma once

#include "job/plan/estimate.h"

namespace sla2 {

enum class Hardware { kProcessor, kGpu };

/// The peak memory of one rank, over all of a resolved job's tasks.
double peak_gib(const v1::Job& job, const ModelSizes& sizes, Hardware hardware);

/// Of fine-tuning if `stage` says so, and otherwise of pretraining.
Workload workload_of(const v1::Job& job, const ModelSizes& sizes, v1::Stage stage);

/// The tokens of the job's largest shape.
double most_tokens(const v1::Job& job);

}  // namespace sla2
