#include "coordinator/state_folder.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include "base/error.h"
#include "base/file_lock.h"
#include "base/files.h"
#include "base/text.h"
#include "base/wording.h"
#include "coordinator/schema.h"

namespace sla2::coordinator {
namespace {

namespace fs = std::filesystem;

constexpr const char* kWayOut = "Start a new folder from a backup with --restore, or remove this one to start empty";

Descriptor lock_folder(const fs::path& folder) {
  try {
    create_folders(folder);
    if (auto lock = try_lock(folder / "lock")) return std::move(*lock);
  } catch (const std::system_error& error) {
    throw InputError(fmt::format("cannot use the state folder: {}", error.what()));
  }
  throw InputError(fmt::format("another coordinator is using the state folder {}", folder.string()));
}

fs::path with_suffix(fs::path path, const char* suffix) { return path += suffix; }

void remove_database(const fs::path& path) {
  for (const char* suffix : {"", "-journal", "-wal", "-shm"}) fs::remove(with_suffix(path, suffix));
}

bool has_queue(Database& database) {
  return database.integer("PRAGMA user_version") != 0 &&
         database.integer("SELECT count(*) FROM sqlite_schema WHERE name IN ('jobs', 'workers', 'log')") == 3;
}

void check_queue(const fs::path& path) {
  std::string fault = path.string() + " holds no queue";
  try {
    if (Database database(path); has_queue(database)) return;
  } catch (const std::runtime_error& error) {
    fault = error.what();
  }
  throw InputError(fmt::format("{}. {}", fault, kWayOut));
}

void copy_backup(const fs::path& backup, const fs::path& draft) {
  try {
    // A coordinator that was killed has its last commits in the write-ahead log.
    for (const char* suffix : {"", "-wal"}) {
      if (*suffix != 0 && !fs::exists(with_suffix(backup, suffix))) continue;
      fs::copy_file(with_suffix(backup, suffix), with_suffix(draft, suffix));
      fs::permissions(with_suffix(draft, suffix), fs::perms::owner_read | fs::perms::owner_write,
                      fs::perm_options::add);
    }
    Database database(draft);
    if (!has_queue(database)) throw InputError("it is no backup of a coordinator");
    database.run("PRAGMA integrity_check(1)", {}, [](const Database::Row& row) {
      if (row.text(0) != "ok") throw InputError("it is damaged: " + printable_lines(row.text(0), 300));
    });
    migrate(database, "it");
  } catch (const std::runtime_error& error) {
    remove_database(draft);
    throw InputError(fmt::format("cannot restore {}: {}", printable(backup.string()), error.what()));
  }
}

}  // namespace

StateFolder::StateFolder(const fs::path& folder, const std::optional<fs::path>& backup)
    : database_(fs::absolute(folder) / "state.db"), lock_(lock_folder(database_.parent_path())) {
  const auto holds_bytes = [](const fs::path& path) { return fs::exists(path) && fs::file_size(path) > 0; };
  if (!fs::exists(database_) && !holds_bytes(with_suffix(database_, "-wal"))) {
    create(backup);
  } else if (backup) {
    throw InputError(fmt::format("{} has a database already, and --restore needs an empty folder", folder.string()));
  } else if (!holds_bytes(database_)) {
    // Opening it would delete the write-ahead log, which may be all that is left.
    throw InputError(fmt::format("{} has been emptied or removed. {}", database_.string(), kWayOut));
  } else {
    check_queue(database_);
  }
}

void StateFolder::create(const std::optional<fs::path>& backup) const {
  const fs::path draft = with_suffix(database_, ".draft");
  remove_database(draft);
  if (backup) copy_backup(*backup, draft);
  {
    Database database(draft);
    migrate(database, draft);
  }
  checked(fsync(Descriptor(open(draft.c_str(), O_RDONLY | O_CLOEXEC)).get()), "cannot sync " + draft.string());
  rename_durably(draft, database_);
  spdlog::info("{} is new, and starts {}", database_.string(), backup ? "from " + backup->string() : "an empty queue");
}

void StateFolder::note_files() { files_ = present_files(); }

void StateFolder::check_files() const {
  if (present_files() == files_) return;
  throw std::runtime_error(
      fmt::format("{} has been removed, emptied or replaced, so nothing more can be stored. `sla2 backup` may still "
                  "save the queue, for a coordinator with --restore",
                  database_.string()));
}

std::vector<ino_t> StateFolder::present_files() const {
  std::vector<ino_t> found;
  struct stat file{};
  if (stat(database_.c_str(), &file) == 0 && file.st_size > 0) found.push_back(file.st_ino);
  // An operator's checkpoint may empty this one.
  if (stat(with_suffix(database_, "-wal").c_str(), &file) == 0) found.push_back(file.st_ino);
  return found;
}

Descriptor StateFolder::copy(Database& connection) const {
  // A backup is needed most when the folder has gone.
  const fs::path draft = fs::exists(database_) ? with_suffix(database_, ".backup")
                                               : fs::temp_directory_path() / ("sla2-backup-" + random_id());
  remove_database(draft);
  try {
    connection.run("VACUUM INTO ?", {draft.native()});
    Descriptor file(checked(open(draft.c_str(), O_RDONLY | O_CLOEXEC), "cannot read " + draft.string()));
    remove_database(draft);
    return file;
  } catch (const std::runtime_error&) {
    remove_database(draft);
    throw;
  }
}

}  // namespace sla2::coordinator
