#include "base/storage_roots.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "base/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// Linux's own limit.
constexpr int kMostLinks = 40;

// Unlike weakly_canonical, this follows a link to something that is not there yet, where a write would land.
fs::path resolve(const fs::path& path, int& links) {
  fs::path resolved;
  for (const fs::path& part : fs::absolute(path)) {
    if (part.empty() || part == ".") continue;
    resolved = part == ".." ? resolved.parent_path() : resolved / part;
    std::error_code absent;
    if (!fs::is_symlink(resolved, absent)) continue;
    if (++links > kMostLinks) throw InputError(printable(path.string()) + " leads through too many links");
    resolved = resolve(resolved.parent_path() / fs::read_symlink(resolved), links);
  }
  return resolved;
}

fs::path resolve(const fs::path& path) {
  int links = 0;
  return resolve(path, links);
}

}  // namespace

StorageRoots::StorageRoots(const std::vector<std::string>& roots) {
  for (const std::string& root : roots) roots_.push_back(resolve(root));
}

void StorageRoots::check(const fs::path& path) const {
  if (!is_confined()) return;
  const fs::path resolved = resolve(path);
  const auto holds = [&](const fs::path& root) { return std::ranges::mismatch(root, resolved).in1 == root.end(); };
  if (std::ranges::any_of(roots_, holds)) return;
  std::string roots;
  for (const fs::path& root : roots_) roots += (roots.empty() ? "" : ", ") + root.string();
  throw InputError(printable(fmt::format("{} {} outside the coordinator's storage ({})", path.string(),
                                         resolved == path ? "lies" : "leads", roots)));
}

void StorageRoots::check_tree(const fs::path& path) const {
  if (!is_confined()) return;
  check(path);
  std::set<fs::path> seen;
  for (std::vector<fs::path> folders{path}; !folders.empty();) {
    const fs::path folder = std::move(folders.back());
    folders.pop_back();
    if (!seen.insert(resolve(folder)).second) continue;
    // What cannot be listed, or goes meanwhile as another task's drafts do, is for its reader to report.
    std::error_code unlisted;
    for (fs::directory_iterator entry(folder, unlisted), end; entry != end; entry.increment(unlisted)) {
      if (entry->is_symlink(unlisted)) check(entry->path());
      if (entry->is_directory(unlisted)) folders.push_back(entry->path());
    }
  }
}

}  // namespace sla2
