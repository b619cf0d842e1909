#pragma once

#include <optional>
#include <string>

#include "job/plan/memory_model.h"

// The settings that make a job fit in parallel.memory_gib.
namespace sla2 {

/// Gives a resolved job and its variants their parallel.frozen_ranks, and with parallel.auto whatever else they need.
/// Throws InputError if that asks for what cannot be had. `processes`, if given, take the place of its ranks.
void fit_to_memory(v1::Job& job, int processes = 0);

/// What to change, or nothing if the job fits.
std::optional<std::string> memory_advice(const v1::Job& job, const ModelSizes& sizes, Hardware hardware);

}  // namespace sla2
