#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace sla2 {

/// The folders to which a job's files are confined. With none, a job may go anywhere.
class StorageRoots {
 public:
  StorageRoots() = default;
  explicit StorageRoots(const std::vector<std::string>& roots);

  bool is_confined() const { return !roots_.empty(); }

  /// Throws InputError unless the path, which need not exist, lies under a root once its links are resolved.
  void check(const std::filesystem::path& path) const;
  /// The same for the path and for every link below it.
  void check_tree(const std::filesystem::path& path) const;

 private:
  std::vector<std::filesystem::path> roots_;
};

}  // namespace sla2
