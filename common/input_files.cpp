#include "common/input_files.h"

#include <algorithm>
#include <array>
#include <set>
#include <string_view>

#include "common/error.h"
#include "common/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr auto kVideoExtensions =
    std::to_array<std::string_view>({".3gp", ".avi", ".flv", ".gif", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg",
                                     ".mpg", ".mts", ".mxf", ".ogg", ".ogv", ".ts", ".webm", ".wmv", ".y4m"});

// What archivers, file servers and Windows leave behind, besides hidden files.
constexpr auto kLitter =
    std::to_array<std::string_view>({"__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found"});

std::vector<fs::directory_entry> visible_entries(const fs::path& folder) {
  std::vector<fs::directory_entry> entries;
  std::error_code error;
  for (fs::directory_iterator entry(folder, error); !error && entry != fs::directory_iterator();
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (!name.starts_with('.') && std::ranges::count(kLitter, name) == 0) entries.push_back(*entry);
  }
  if (error) throw InputError("cannot read the folder " + printable(folder.string()) + ": " + error.message());
  std::ranges::sort(entries);
  return entries;
}

// `seen` keeps a link from leading in a circle, or to the same clips twice.
void walk(const fs::path& root, const fs::path& below, std::set<fs::path>& seen, std::vector<fs::path>& clips) {
  for (const fs::directory_entry& entry : visible_entries(below.empty() ? root : root / below)) {
    const fs::path name = below / entry.path().filename();
    std::error_code ignored;
    if (entry.is_directory(ignored)) {
      if (seen.insert(fs::canonical(entry.path())).second) walk(root, name, seen, clips);
    } else if (std::ranges::count(kVideoExtensions, lower_case(name.extension())) > 0) {
      clips.push_back(name);
    }
  }
}

}  // namespace

std::vector<fs::path> find_clips(const v1::Job& job) {
  std::set<fs::path> seen;
  for (const std::string& folder : {job.data().path(), job.data().cache(), job.output()}) {
    std::error_code ignored;
    seen.insert(fs::canonical(folder, ignored));
  }
  std::vector<fs::path> clips;
  walk(job.data().path(), {}, seen, clips);
  return clips;
}

std::vector<fs::path> find_recordings(const fs::path& folder) {
  std::vector<fs::path> recordings;
  for (const fs::directory_entry& entry : visible_entries(folder)) {
    if (lower_case(entry.path().extension()) == ".safetensors") recordings.push_back(entry.path());
  }
  return recordings;
}

}  // namespace sla2
