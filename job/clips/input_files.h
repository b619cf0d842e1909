#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/storage_roots.h"

// All that is here passes over hidden files and folders, and over what archivers and file servers leave behind.
namespace sla2 {

/// These go by the name's ending.
bool is_video(const std::filesystem::path& name);
bool is_picture(const std::filesystem::path& name);
inline bool is_media(const std::filesystem::path& name) { return is_video(name) || is_picture(name); }

struct Folder {
  std::filesystem::path path;
  /// The names of all that is not a folder, sorted.
  std::vector<std::filesystem::path> files;
};

/// `root` and the folders below it, each before those that it holds. Links are followed. The `excluded` folders and
/// the output of any job are left out. Throws InputError if a folder cannot be read, lies too deep or lies outside
/// the storage.
std::vector<Folder> walk_folders(const std::filesystem::path& root, const std::vector<std::filesystem::path>& excluded,
                                 const StorageRoots& storage);

/// The full paths of a folder's own pictures, sorted. Throws InputError if it cannot be read.
std::vector<std::filesystem::path> pictures_in(const std::filesystem::path& folder);

/// Finds files as Windows and macOS do: whatever their letter case, and however their accents are composed.
/// It lists each folder once, and takes one that cannot be read for empty.
class FileFinder {
 public:
  /// What `relative` leads to from `folder`. An exact name goes first, and of several inexact ones none is chosen.
  std::optional<std::filesystem::path> find(std::filesystem::path folder, const std::filesystem::path& relative);
  /// The same for a clip, whose ending `relative` may leave out, and which may be a folder of pictures.
  std::optional<std::filesystem::path> find_clip(const std::filesystem::path& folder,
                                                 const std::filesystem::path& relative);
  bool holds_frames(const std::filesystem::path& folder) { return list(folder).pictures > 1; }
  const std::vector<std::filesystem::path>& subfolders(const std::filesystem::path& folder);

 private:
  struct Listing {
    /// Each name, under its folded form.
    std::multimap<std::string, std::string> names;
    std::vector<std::filesystem::path> subfolders;
    size_t pictures = 0;
  };

  const Listing& list(const std::filesystem::path& folder);

  std::map<std::string, Listing> listings_;
};

/// The full paths of the safetensors files in a folder, sorted. Throws InputError if it cannot be read.
std::vector<std::filesystem::path> find_recordings(const std::filesystem::path& folder);

}  // namespace sla2
