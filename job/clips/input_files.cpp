#include "job/clips/input_files.h"

#include <algorithm>
#include <array>
#include <set>
#include <span>
#include <string_view>
#include <utility>

#include "base/activity.h"
#include "base/error.h"
#include "base/text.h"
#include "job/clips/limits.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// A path with no ending tries them in this order.
constexpr auto kVideoEndings = std::to_array<std::string_view>(
    {".mp4", ".mov", ".mkv", ".webm", ".3gp", ".avi", ".f4v", ".flv", ".m2ts", ".m2v", ".m4v", ".mpeg",
     ".mpg", ".mts", ".mxf", ".ogv",  ".ogg", ".qt",  ".ts",  ".vob", ".wmv",  ".y4m", ".gif"});

// HEIF cannot be decoded. It is listed so that its owner hears of that.
constexpr auto kPictureEndings = std::to_array<std::string_view>(
    {".avif", ".bmp", ".heic", ".heif", ".jfif", ".jpeg", ".jpg", ".png", ".ppm", ".tif", ".tiff", ".webp"});

constexpr auto kLitter =
    std::to_array<std::string_view>({"__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"});

std::vector<fs::directory_entry> visible_entries(const fs::path& folder, std::error_code& error) {
  std::vector<fs::directory_entry> entries;
  for (fs::directory_iterator entry(folder, error); !error && entry != fs::directory_iterator();
       entry.increment(error)) {
    note_work();
    const std::string name = entry->path().filename();
    const bool is_hidden = name.starts_with('.') && !name.starts_with("...");
    if (!is_hidden && std::ranges::count(kLitter, name) == 0) entries.push_back(*entry);
  }
  std::ranges::sort(entries, {}, [](const auto& entry) -> const std::string& { return entry.path().native(); });
  return entries;
}

std::vector<fs::directory_entry> visible_entries(const fs::path& folder) {
  std::error_code error;
  std::vector<fs::directory_entry> entries = visible_entries(folder, error);
  if (error) throw InputError("cannot read the folder " + printable(folder.string()) + ": " + error.message());
  return entries;
}

bool is_output(const fs::path& folder) {
  std::error_code absent;
  return fs::exists(folder / "job.json", absent) && fs::is_directory(folder / "tasks", absent);
}

struct Walk {
  const StorageRoots& storage;
  // Keeps a link from leading in a circle, or to the same clips twice.
  std::set<fs::path> seen;
  // They are followed last, so that a folder keeps its own name.
  std::vector<fs::path> links;
  std::vector<Folder> folders;
  size_t depth = 0;

  void enter_if_new(const fs::path& path) {
    std::error_code ignored;
    if (seen.insert(fs::canonical(path, ignored)).second && !is_output(path)) enter(path);
  }

  void enter(const fs::path& path) {
    storage.check(path);
    if (depth++ > kMostNesting) {
      throw InputError(printable(path.string()) + " lies over " + std::to_string(kMostNesting) +
                       " folders deep, which is the most");
    }
    const size_t index = folders.size();
    folders.push_back({.path = path});
    for (const fs::directory_entry& entry : visible_entries(path)) {
      std::error_code ignored;
      if (!entry.is_directory(ignored)) {
        folders[index].files.push_back(entry.path().filename());
      } else if (entry.is_symlink(ignored)) {
        links.push_back(entry.path());
      } else {
        enter_if_new(entry.path());
      }
    }
    --depth;
  }
};

}  // namespace

bool is_video(const fs::path& name) { return std::ranges::count(kVideoEndings, lower_case(name.extension())) > 0; }

bool is_picture(const fs::path& name) { return std::ranges::count(kPictureEndings, lower_case(name.extension())) > 0; }

std::vector<Folder> walk_folders(const fs::path& root, const std::vector<fs::path>& excluded,
                                 const StorageRoots& storage) {
  std::error_code absent;
  Walk walk{.storage = storage, .seen = {fs::canonical(root, absent)}};
  for (const fs::path& folder : excluded) {
    if (fs::exists(folder, absent)) walk.seen.insert(fs::canonical(folder, absent));
  }
  walk.enter(root);
  while (!walk.links.empty()) {
    for (const fs::path& link : std::exchange(walk.links, {})) walk.enter_if_new(link);
  }
  return std::move(walk.folders);
}

std::vector<fs::path> pictures_in(const fs::path& folder) {
  std::vector<fs::path> pictures;
  for (const fs::directory_entry& entry : visible_entries(folder)) {
    if (is_picture(entry.path())) pictures.push_back(entry.path());
  }
  return pictures;
}

const FileFinder::Listing& FileFinder::list(const fs::path& folder) {
  const auto [place, is_new] = listings_.try_emplace(folder);
  Listing& listing = place->second;
  if (!is_new) return listing;
  std::error_code unreadable;
  for (const fs::directory_entry& entry : visible_entries(folder, unreadable)) {
    const std::string name = entry.path().filename();
    listing.names.emplace(folded(name), name);
    if (entry.is_directory(unreadable)) listing.subfolders.push_back(entry.path());
    if (is_picture(name)) ++listing.pictures;
  }
  return listing;
}

const std::vector<fs::path>& FileFinder::subfolders(const fs::path& folder) { return list(folder).subfolders; }

std::optional<fs::path> FileFinder::find(fs::path folder, const fs::path& relative) {
  for (const fs::path& part : relative) {
    const auto [first, end] = list(folder).names.equal_range(folded(part.native()));
    const auto exact = std::find_if(first, end, [&](const auto& name) { return name.second == part.native(); });
    if (exact == end && std::distance(first, end) != 1) return std::nullopt;
    folder /= (exact == end ? first : exact)->second;
  }
  return folder;
}

std::optional<fs::path> FileFinder::find_clip(const fs::path& folder, const fs::path& relative) {
  if (is_media(relative)) return find(folder, relative);
  const std::optional<fs::path> parent = find(folder, relative.parent_path());
  if (!parent) return std::nullopt;
  const std::string stem = relative.filename();
  const auto with_ending = [&](std::span<const std::string_view> endings) -> std::optional<fs::path> {
    for (const std::string_view ending : endings) {
      if (auto found = find(*parent, stem + std::string(ending))) return found;
    }
    return std::nullopt;
  };
  if (auto video = with_ending(kVideoEndings)) return video;
  if (auto frames = find(*parent, stem); frames && !stem.empty() && holds_frames(*frames)) return frames;
  return with_ending(kPictureEndings);
}

std::vector<fs::path> find_recordings(const fs::path& folder) {
  std::vector<fs::path> recordings;
  for (const fs::directory_entry& entry : visible_entries(folder)) {
    if (lower_case(entry.path().extension()) == ".safetensors") recordings.push_back(entry.path());
  }
  return recordings;
}

}  // namespace sla2
