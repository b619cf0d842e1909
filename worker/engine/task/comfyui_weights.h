#pragma once

#include <filesystem>

#include "model/wan/dit.h"
#include "sla2/v1/job.pb.h"

namespace sla2::engine {

/// Writes a transformer as one file under Wan's original names, with one tensor in memory at a time. What
/// needs_float32() keeps that type, as in FP8 does all but the blocks' matrices. Throws InputError if a weight is too
/// large for the format.
void save_comfyui_weights(const model::DitSource& dit, v1::Export::Format format, const std::filesystem::path& path);

}  // namespace sla2::engine
