#pragma once

#include <filesystem>
#include <vector>

namespace sla2 {

/// The frames of a clip that is a folder: its pictures whose names differ only in a number, in the order of that.
/// Throws an InputError, which completes "it ...", unless there is just one such series.
std::vector<std::filesystem::path> frames_in(const std::filesystem::path& folder);

}  // namespace sla2
