#pragma once

#include <cstdint>
#include <filesystem>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/storage_roots.h"
#include "job/clips/input_files.h"
#include "job/clips/scene.h"

namespace sla2 {

/// Whether the word names a test or validation split.
bool is_test_split(std::string_view word);

/// The tables in a folder that have the names that trainers give them. A pair of lists stands as its list of clips.
std::vector<std::filesystem::path> usual_tables(const Folder& folder);
/// The other files in it that could be tables, but for those of a test or validation split, and for the records of
/// single clips if there are many.
std::vector<std::filesystem::path> other_tables(const Folder& folder);

/// What is said of one scene of a clip, or of all of it.
struct Description {
  Scene scene;
  std::vector<std::string> captions;
  /// Why it cannot be used, if that shows already.
  std::string fault;
};

struct TableClip {
  /// Absolute.
  std::string file;
  /// At least one, in the order of their starts.
  std::vector<Description> scenes;
};

struct Table {
  std::vector<TableClip> clips;
  /// The other videos and pictures that it names. Absolute.
  std::vector<std::filesystem::path> mentioned;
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
  /// Likewise a.mp4.json or a.json.
  std::filesystem::path find_record(const std::filesystem::path& clip, bool may_share_stem);
  /// For a folder of frames, a file such as caption.txt in it.
  std::filesystem::path find_inside(const std::filesystem::path& folder);
  /// Whether its first line names a video or a picture, as that of images.txt does.
  bool is_list_of_files(const std::filesystem::path& file);
  /// Throws an InputError that completes "its caption ...".
  std::string read_caption(const std::filesystem::path& file);
  /// What the JSON file beside a clip says of it. Empty if it has no place for a caption, or is a table of several
  /// clips. Throws an InputError that names the file.
  std::vector<Description> read_record(const std::filesystem::path& file);

  /// Reads a table, or the pair of lists of which the file is one. Throws an InputError that names the file at fault.
  Table read_table(const std::filesystem::path& file);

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
  /// Records are alike, so each note is made of the first alone.
  std::set<std::string> noted_of_records_;
};

}  // namespace sla2
