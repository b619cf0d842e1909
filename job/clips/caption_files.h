#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <utility>
#include <vector>

#include "base/storage_roots.h"
#include "job/clips/input_files.h"

namespace sla2 {

/// The tables in a folder that have the names that trainers give them. A pair of lists stands as its list of clips.
std::vector<std::filesystem::path> usual_tables(const Folder& folder);
/// The other files in it that could be tables, but for those of a test or validation split.
std::vector<std::filesystem::path> other_tables(const Folder& folder);

/// What one table says of one clip.
struct TableClip {
  /// Absolute.
  std::string file;
  std::vector<std::string> captions;
  /// Why the clip cannot be used, if the table shows that.
  std::string fault;
};

/// Reads the caption files and tables of one data folder.
class CaptionFiles {
 public:
  /// `code_page` is the job's data.encoding.
  CaptionFiles(std::filesystem::path root, std::string code_page, const StorageRoots& storage)
      : root_(std::move(root)), code_page_(std::move(code_page)), storage_(storage) {}

  /// A file's printable path from the data folder, or its whole path if it lies elsewhere.
  std::string name_of(const std::filesystem::path& file) const;

  /// For a.mp4, the first there is of a.mp4.txt, a.txt and a.caption. Empty if there is none.
  std::filesystem::path find_beside(const std::filesystem::path& clip, bool may_share_stem);
  /// Throws an InputError that completes "its caption ...".
  std::string read_caption(const std::filesystem::path& file);

  /// Reads a table, or the pair of lists of which the file is one. Throws an InputError that names the file at fault.
  std::vector<TableClip> read_table(const std::filesystem::path& file);

  /// Guesses and choices that the user should know of.
  std::vector<std::string> notes;

 private:
  std::string read_text(const std::filesystem::path& file, uintmax_t most_kib);
  /// The table and nothing, or else a list of clips and its list of captions.
  std::pair<std::filesystem::path, std::filesystem::path> pair_up(const std::filesystem::path& file);

  std::filesystem::path root_;
  std::string code_page_;
  const StorageRoots& storage_;
  FileFinder finder_;
};

}  // namespace sla2
