#pragma once

#include "worker/engine/task/pipeline.h"

namespace sla2::engine {

/// Writes a new folder with what ComfyUI and our node need of a model, in files that are called after `name`, and a
/// workflow that uses them. Takes the pipeline's weights.
void write_comfyui(const Pipeline& pipeline, const std::string& name, v1::Export::Format format,
                   const std::filesystem::path& folder);

}  // namespace sla2::engine
