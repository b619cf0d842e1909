#pragma once

#include <algorithm>
#include <filesystem>

namespace sla2 {

/// Whether a name that was read from a file stays below the folder that it is appended to, links aside.
/// Users can write such files, and would otherwise reach past StorageRoots with them.
inline bool stays_below(const std::filesystem::path& name) {
  return name.is_relative() && std::ranges::find(name, "..") == name.end();
}

}  // namespace sla2
