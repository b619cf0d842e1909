#pragma once

#include <string>
#include <vector>

#include "model/files/stored_sampling.h"

namespace sla2::engine {

/// The JSON of a workflow that ComfyUI's page opens. `files` has a name for each transformer, which both its weights
/// and its file for our node have. Videos are called after `name`.
std::string comfyui_workflow(const model::ModelSpec& spec, const model::StoredSampling& sampling,
                             const std::vector<std::string>& files, const std::string& name);

}  // namespace sla2::engine
