#include "base/storage_roots.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// Linux's own limit.
constexpr int kMostLinks = 40;
constexpr const char* kHomes = "users";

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

StorageRoots::StorageRoots(const std::vector<std::string>& roots, std::string user) : user_(std::move(user)) {
  if (roots.empty() && !user_.empty()) {
    throw InputError(fmt::format("{} has no home folder, since the coordinator was started without --storage", user_));
  }
  for (const std::string& root : roots) {
    roots_.push_back(resolve(root));
    if (!user_.empty()) homes_.push_back(resolve(roots_.back() / kHomes));
  }
}

fs::path StorageRoots::home_in(const fs::path& root, const std::string& user) {
  return user.empty() ? root : root / kHomes / user;
}

StorageRoots StorageRoots::for_writing() const {
  StorageRoots narrowed = *this;
  narrowed.is_for_writing_ = true;
  return narrowed;
}

void StorageRoots::check(const fs::path& path) const {
  if (!is_confined()) return;
  const fs::path resolved = resolve(path);
  std::string why;
  if (std::ranges::any_of(roots_, [&](const fs::path& root) { return lies_in(resolved, root); })) {
    why = objection(resolved);
    if (why.empty()) return;
  } else {
    for (const fs::path& root : roots_) why += (why.empty() ? "" : ", ") + root.string();
    why = fmt::format("outside the coordinator's storage ({})", why);
  }
  throw InputError(printable(fmt::format("{} {} {}", path.string(), resolved == path ? "lies" : "leads", why)));
}

std::string StorageRoots::objection(const fs::path& resolved) const {
  if (user_.empty()) return "";
  const auto is_at_home = [&](const fs::path& homes) { return lies_in(resolved, homes / user_); };
  if (is_for_writing_ && std::ranges::none_of(homes_, is_at_home)) {
    return fmt::format("outside the home of {0}, who writes only in {1}", user_, (homes_.front() / user_).string());
  }
  for (const fs::path& homes : homes_) {
    if (lies_in(homes, resolved)) return fmt::format("above the users' homes, {}; name a folder below", homes.string());
    if (lies_in(resolved, homes) && !is_at_home(homes)) return fmt::format("within a home that is not {}'s", user_);
  }
  return "";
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
