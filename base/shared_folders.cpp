#include "base/shared_folders.h"

#include <fcntl.h>

#include <algorithm>

#include "base/activity.h"
#include "base/descriptor.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

void list_tree(const fs::path& folder, const std::vector<fs::path>& skip) {
  note_work();
  std::error_code gone;
  for (fs::directory_iterator entry(folder, gone), end; entry != end; entry.increment(gone)) {
    if (!entry->is_symlink(gone) && entry->is_directory(gone) && std::ranges::count(skip, entry->path()) == 0)
      list_tree(entry->path(), skip);
  }
}

}  // namespace

void look_again(const fs::path& path) {
  fs::path folder = path.is_absolute() ? "" : ".";
  for (const fs::path& part : path.parent_path()) {
    folder /= part;
    const Descriptor opened(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (!opened.is_open() && errno == ENOENT) return;
  }
}

bool is_there(const fs::path& path) {
  const auto is_seen = [&] {
    std::error_code error;
    const fs::file_status status = fs::symlink_status(path, error);
    // A fault of the storage must not pass for a result that is absent.
    if (!fs::status_known(status)) throw fs::filesystem_error("cannot look for a file", path, error);
    return fs::exists(status);
  };
  if (is_seen()) return true;
  look_again(path);
  return is_seen();
}

void look_again_below(const fs::path& folder, const std::vector<fs::path>& skip) {
  look_again(folder);
  list_tree(folder, skip);
}

}  // namespace sla2
