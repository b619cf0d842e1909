#pragma once

#include <filesystem>
#include <set>
#include <string>
#include <utility>

namespace sla2 {

/// Tells the videos and pictures that other trainers keep with their clips: masks, control videos, first frames and
/// thumbnails. Each is asked about only if it has no caption.
class Companions {
 public:
  explicit Companions(std::filesystem::path root) : root_(std::move(root)) {}

  /// One that has a caption or is in a table, or else a video.
  void add_clip(const std::filesystem::path& file, bool is_described);
  /// What a table names besides its clips.
  void add_mentioned(const std::filesystem::path& file) { mentioned_.insert(file); }

  bool includes(const std::filesystem::path& file) const;

 private:
  bool lies_in_a_folder_for_them(const std::filesystem::path& file) const;

  std::filesystem::path root_;
  std::set<std::string> mentioned_;
  std::set<std::string> folders_with_clips_;
  /// The stems of described clips, and of those that are not pictures, as folded() spells them.
  std::set<std::string> stems_;
  std::set<std::string> video_stems_;
  /// Likewise the paths of all videos, without their endings.
  std::set<std::string> videos_;
};

}  // namespace sla2
