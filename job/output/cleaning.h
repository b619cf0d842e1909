#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

namespace sla2 {

struct Cleaning {
  struct Entry {
    std::filesystem::path path;
    /// That its removal frees.
    uintmax_t bytes = 0;
  };

  std::vector<Entry> needless;
  /// The job or variants whose files all stay, since they have no whole result yet.
  std::vector<std::filesystem::path> unfinished;
};

/// What an output folder and its variants no longer need. Without `all`, they keep what going on would need and could
/// not soon be made again: each task's last checkpoint, and clips that were sampled. Throws InputError if it is no
/// job's.
Cleaning plan_cleaning(const std::filesystem::path& folder, bool all);

}  // namespace sla2
