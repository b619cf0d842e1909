#pragma once

#include "model/attention/router.h"
#include "model/files/stored_sampling.h"
#include "model/wan/dit.h"
#include "worker/engine/commands/sample/run.h"

// What the flags make of a model's own settings. Each throws InputError for a flag that the model cannot follow.
namespace sla2::sample {

std::optional<model::SparseSettings> choose_attention(const Options& options,
                                                      std::optional<model::SparseSettings> sparse);

model::SamplerSettings choose_sampler(const Options& options, const model::StoredSampling& stored);

model::DitSource with_loras(const Options& options, const model::ModelPart& part, model::DitSource weights);

bool chooses_int8_linear(const Options& options, const model::StoredSampling& stored, const model::DitConfig& config,
                         at::Device device, at::ScalarType type);

}  // namespace sla2::sample
