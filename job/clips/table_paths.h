#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "base/storage_roots.h"
#include "job/clips/input_files.h"

namespace sla2 {

struct NamedFile {
  /// Absolute. Where the file should have been, if it was not found.
  std::filesystem::path path;
  bool is_found = false;
  /// Found only by taking the data to have moved.
  bool is_moved = false;
};

/// A path that may have been written on Windows, in its normal form.
std::filesystem::path with_slashes(std::string path);

/// The file that each of a table's paths means. They may come from Windows, from a machine where the data lay
/// elsewhere, or from a trainer that adds a subfolder to them. `folder` holds the table, and is `root` or lies below
/// it. Throws an InputError, which completes "the file ...", if they fit two subfolders alike.
std::vector<NamedFile> find_named_files(const std::vector<std::string>& paths, const std::filesystem::path& folder,
                                        const std::filesystem::path& root, const StorageRoots& storage,
                                        FileFinder& finder);

}  // namespace sla2
