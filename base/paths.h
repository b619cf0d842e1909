#pragma once

#include <algorithm>
#include <filesystem>

namespace sla2 {

/// Whether the path is the folder or lies below it, by their names alone.
inline bool lies_in(const std::filesystem::path& path, const std::filesystem::path& folder) {
  const auto unmatched = std::ranges::mismatch(folder, path).in1;
  // A slash at the end makes an empty last name.
  return unmatched == folder.end() || unmatched->empty();
}

}  // namespace sla2
