#pragma once

#include <filesystem>
#include <set>

#include "job/spec/path_keys.h"

namespace sla2 {

/// The files that a copy of an input needs on another machine, if they keep their places around its path. Some may lie
/// beside it, as a VAE does beside a transformer. The job may be a draft. Throws InputError if they cannot be listed.
std::set<std::filesystem::path> files_of_input(const PathKey& input);

}  // namespace sla2
