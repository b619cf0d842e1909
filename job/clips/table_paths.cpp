#include "job/clips/table_paths.h"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <optional>
#include <ranges>
#include <set>

#include "base/activity.h"
#include "base/error.h"
#include "base/paths.h"
#include "base/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

class PathFinder {
 public:
  PathFinder(const fs::path& folder, const fs::path& root, const StorageRoots& storage, FileFinder& finder)
      : folder_(folder), root_(root), storage_(storage), finder_(finder) {}

  std::optional<fs::path> as_written(const fs::path& path) {
    if (path.is_relative()) {
      if (auto found = finder_.find_clip(folder_, path)) return found;
    }
    fs::path full = (folder_ / path).lexically_normal();
    if (!is_there(full) || (fs::is_directory(full) && !finder_.holds_frames(full))) return std::nullopt;
    if (lies_in(full, root_)) return full;
    // The data folder may have a second name, through a link.
    const fs::path real = fs::canonical(full.parent_path()) / full.filename();
    const fs::path real_root = fs::canonical(root_);
    return lies_in(real, real_root) ? root_ / real.lexically_relative(real_root) : full;
  }

  // By the longest end of the path that leads to a file. Where its folder exists, the file is simply missing.
  std::optional<fs::path> after_a_move(const fs::path& path) {
    const fs::path parent = path.parent_path();
    if (parent.empty() || is_there((folder_ / parent).lexically_normal())) return std::nullopt;
    const std::vector<fs::path> parts(path.begin(), path.end());
    for (size_t dropped = path.is_absolute() ? 1 : 0; dropped < parts.size(); ++dropped) {
      fs::path end;
      for (size_t i = dropped; i < parts.size(); ++i) end /= parts[i];
      for (const fs::path& start : {folder_, root_}) {
        // A bare name says too little to be looked for beyond the table's own folder.
        if (start != folder_ && !end.has_parent_path()) continue;
        if (auto found = finder_.find_clip(start, end)) return found;
        if (end.has_parent_path() && finder_.find(start, end.parent_path())) return std::nullopt;
      }
    }
    return std::nullopt;
  }

  // The subfolder that holds the most of the first paths, if any does. FastVideo implies videos/, and DiffSynth-Studio
  // once implied train/, so those go before the masks or poses that may lie beside them under the same names.
  std::optional<fs::path> implied_subfolder(const std::vector<fs::path>& paths) {
    constexpr int kSample = 100;
    std::multimap<std::pair<bool, int64_t>, fs::path, std::greater<>> ranking;
    for (const fs::path& subfolder : finder_.subfolders(folder_)) {
      int64_t held = 0;
      for (const fs::path& path : paths | std::views::take(kSample)) held += finder_.find_clip(subfolder, path) ? 1 : 0;
      const std::string name = lower_case(subfolder.filename());
      if (held > 0) ranking.emplace(std::pair(name == "videos" || name == "train", held), subfolder);
    }
    if (ranking.empty()) return std::nullopt;
    const auto best = ranking.begin();
    if (ranking.size() == 1 || (best->first.first && ranking.count(best->first) == 1)) return best->second;
    throw InputError(
        printable(fmt::format("names clips that are in both {} and {}; put the folder in its paths",
                              best->second.filename().string(), std::next(best)->second.filename().string())));
  }

 private:
  // What lies outside the storage is not looked at, so that no message tells whether it exists.
  bool is_there(const fs::path& path) const {
    try {
      storage_.check(path);
    } catch (const InputError&) {
      return false;
    }
    std::error_code absent;
    return fs::exists(path, absent);
  }

  const fs::path& folder_;
  const fs::path& root_;
  const StorageRoots& storage_;
  FileFinder& finder_;
};

}  // namespace

// A drive letter becomes a first folder, which is nowhere to be found.
fs::path with_slashes(std::string path) {
  // Windows' "Copy as path" adds quotes.
  if (path.size() > 2 && path.starts_with('"') && path.ends_with('"')) path = path.substr(1, path.size() - 2);
  std::ranges::replace(path, '\\', '/');
  const fs::path normal = fs::path(path).lexically_normal();
  return normal.has_filename() ? normal : normal.parent_path();
}

std::vector<NamedFile> find_named_files(const std::vector<std::string>& paths, const fs::path& folder,
                                        const fs::path& root, const StorageRoots& storage, FileFinder& finder) {
  PathFinder search(folder, root, storage, finder);
  std::vector<fs::path> written(paths.size());
  std::ranges::transform(paths, written.begin(), with_slashes);
  std::vector<NamedFile> files;
  std::map<size_t, fs::path> guesses;
  // The paths that lead to each file.
  std::map<std::string, std::set<std::string>> claims;
  for (size_t i = 0; i < written.size(); ++i) {
    note_work();
    const std::optional<fs::path> found = search.as_written(written[i]);
    files.push_back({found.value_or((folder / written[i]).lexically_normal()), found.has_value()});
    const std::optional<fs::path> meant = found ? found : search.after_a_move(written[i]);
    if (meant) claims[*meant].insert(written[i]);
    if (meant && !found) guesses[i] = *meant;
  }
  // With a/1.mp4 and b/1.mp4 in the table and only 1.mp4 here, either caption could be the wrong one.
  for (const auto& [i, guess] : guesses) {
    if (claims[guess].size() == 1) files[i] = {guess, true, true};
  }
  if (!claims.empty()) return files;
  if (const std::optional<fs::path> subfolder = search.implied_subfolder(written)) {
    for (size_t i = 0; i < written.size(); ++i) {
      const std::optional<fs::path> found = finder.find_clip(*subfolder, written[i]);
      files[i] = {found.value_or((*subfolder / written[i]).lexically_normal()), found.has_value()};
    }
  }
  return files;
}

}  // namespace sla2
