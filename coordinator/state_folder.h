#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <vector>

#include "base/descriptor.h"
#include "coordinator/sqlite.h"

namespace sla2::coordinator {

/// The files of a coordinator's database.
class StateFolder {
 public:
  /// Locks the folder. If it has no database, one appears whole: an empty one, or a copy of `backup`.
  /// Throws InputError if another coordinator has the folder, if its database has been emptied, or if the backup is
  /// not sound or would replace a database.
  StateFolder(const std::filesystem::path& folder, const std::optional<std::filesystem::path>& backup);

  const std::filesystem::path& database() const { return database_; }

  /// Notes which files the database is, once it is open.
  void note_files();
  /// Throws unless those are still there. SQLite would go on writing to files that have been deleted.
  void check_files() const;

  /// A copy of the open database, in a file that has no name.
  Descriptor copy(Database& connection) const;

 private:
  void create(const std::optional<std::filesystem::path>& backup) const;
  std::vector<ino_t> present_files() const;

  std::filesystem::path database_;
  Descriptor lock_;
  std::vector<ino_t> files_;
};

}  // namespace sla2::coordinator
