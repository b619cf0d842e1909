#include "job/clips/companions.h"

#include <algorithm>
#include <array>
#include <string_view>

#include "base/text.h"
#include "job/clips/input_files.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kSeparators = "-_. ";
constexpr auto kRoles =
    std::to_array<std::string_view>({"cache", "canny",   "cond", "condition", "conditioning", "condlabel", "control",
                                     "depth", "first",   "flow", "last",      "latent",       "mask",      "masklabel",
                                     "pose",  "preview", "ref",  "reference", "thumb",        "thumbnail"});

// Such as "masks", "first_frame" or "control_0".
bool names_a_role(std::string_view words) {
  while (!words.empty()) {
    std::string_view word = words.substr(0, words.find_first_of(kSeparators));
    words.remove_prefix(std::min(word.size() + 1, words.size()));
    word = word.substr(0, word.find_last_not_of("0123456789s") + 1);
    if (std::ranges::count(kRoles, word) > 0) return true;
  }
  return false;
}

}  // namespace

void Companions::add_clip(const fs::path& file, bool is_described) {
  const std::string stem = folded(file.stem().native());
  if (!is_picture(file)) videos_.insert(file.parent_path() / stem);
  if (!is_described) return;
  folders_with_clips_.insert(file.parent_path());
  stems_.insert(stem);
  if (!is_picture(file)) video_stems_.insert(stem);
}

bool Companions::lies_in_a_folder_for_them(const fs::path& file) const {
  for (fs::path folder = file.parent_path(); folder != root_ && folder.has_relative_path();
       folder = folder.parent_path()) {
    if (folders_with_clips_.contains(folder)) return false;
    if (names_a_role(lower_case(folder.filename()))) return true;
  }
  return false;
}

bool Companions::includes(const fs::path& file) const {
  const std::string stem = folded(file.stem().native());
  if (is_picture(file)) {
    const bool is_of_a_video_elsewhere =
        video_stems_.contains(stem) && !folders_with_clips_.contains(file.parent_path());
    const bool is_beside_its_video = videos_.contains(file.parent_path() / stem) || is_video(stem);
    if (is_of_a_video_elsewhere || is_beside_its_video) return true;
  }
  // With no clip at all, it is more likely that the captions are missing.
  if (stems_.empty()) return false;
  if (mentioned_.contains(file) || lies_in_a_folder_for_them(file)) return true;
  for (size_t at = 0; (at = stem.find_first_of(kSeparators, at)) != std::string::npos; ++at) {
    const std::string before = stem.substr(0, at);
    const std::string after = stem.substr(at + 1);
    if ((stems_.contains(before) && names_a_role(after)) || (stems_.contains(after) && names_a_role(before)))
      return true;
  }
  return false;
}

}  // namespace sla2
