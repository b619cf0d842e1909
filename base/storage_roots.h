#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace sla2 {

/// The folders to which a job's files are confined. With none, a job may go anywhere.
///
/// A named user has the home users/NAME in each root. They write only there, and read all but the other homes.
class StorageRoots {
 public:
  StorageRoots() = default;
  /// Throws InputError for a user without roots, who would be kept from nothing.
  explicit StorageRoots(const std::vector<std::string>& roots, std::string user = "");

  /// Whoever has no name has the root itself.
  static std::filesystem::path home_in(const std::filesystem::path& root, const std::string& user);

  bool is_confined() const { return !roots_.empty(); }

  /// The part that may be written.
  StorageRoots for_writing() const;

  /// Throws InputError unless the path, which need not exist, and all that is really below it may be read once its
  /// links are resolved.
  void check(const std::filesystem::path& path) const;
  /// The same for the path and for every link below it.
  void check_tree(const std::filesystem::path& path) const;

 private:
  /// Why the user may not have a resolved path within the roots, or nothing.
  std::string objection(const std::filesystem::path& resolved) const;

  std::vector<std::filesystem::path> roots_;
  std::string user_;
  /// The folder of homes in each root, if there is a user.
  std::vector<std::filesystem::path> homes_;
  bool is_for_writing_ = false;
};

}  // namespace sla2
