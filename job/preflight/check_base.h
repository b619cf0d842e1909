#pragma once

#include <set>
#include <string>

#include "sla2/v1/job.pb.h"

// What the engine's loader would refuse of a job's transformers, found by the indexes that it loads through.
// Each throws InputError.
namespace sla2 {

/// Returns the doubts: what the model seems to be besides, and that it cannot run while only its config.json is there.
std::set<std::string> check_base(const v1::Model& model);

void check_lora(const v1::Model& model, const v1::GivenLora& lora);

}  // namespace sla2
