#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "job/clips/scene.h"

// What tables of every format have in common. An InputError from here completes "the file ...".
namespace sla2 {

inline constexpr const char* kColumnsNeeded =
    "a column of clips, such as video or file_name, and one of captions, such as prompt or text";

struct TableRow {
  /// Such as "line 4" or "record 2".
  std::string place;
  /// The clip, as it was written.
  std::string path;
  /// Trimmed, and none of them empty.
  std::vector<std::string> captions;
  /// Why the row cannot be trusted, as words that follow its place. Empty if it can.
  std::string fault;
  Scene scene;

  /// Keeps the first path, unless a later one is the same with its folder.
  void offer_path(std::string_view text);
  /// Unless it stands for a missing value.
  void add_caption(std::string_view text);
};

struct CaptionTable {
  std::vector<TableRow> rows;
  /// The videos and pictures that any other cell names, such as masks and first frames, as they were written.
  std::set<std::string> mentioned;
  /// Choices that its owner should know of, as words that follow the file's name.
  std::set<std::string> notes;
  size_t rows_without_clip = 0;

  /// Throws InputError past a limit.
  void add(TableRow row);
  void mention_if_media(std::string_view cell, const TableRow& row);
};

/// Throws InputError if that is over the limit.
void check_row_count(size_t rows);

/// What the columns of a table, or the keys of a record, are for.
class Columns {
 public:
  explicit Columns(const std::vector<std::string>& names);

  /// In order of preference.
  const std::vector<size_t>& paths() const { return paths_; }
  bool has_caption() const { return !captions_.empty(); }
  /// Notes a choice among several in the table, and throws InputError if two have one name.
  size_t choose_caption(const std::vector<std::string>& names, CaptionTable& table) const;
  /// Gives the row its scene, or else a fault.
  void read_scene(const std::function<std::string(size_t column)>& cell, TableRow& row) const;

 private:
  enum class Unit { kSeconds, kMilliseconds, kFrames };

  void offer_time(std::string name, size_t column);

  std::vector<size_t> paths_;
  std::vector<size_t> captions_;
  Unit unit_ = Unit::kFrames;
  std::optional<size_t> start_;
  std::optional<size_t> end_;
  std::map<Unit, size_t> durations_;
  /// A cell with both times.
  std::optional<size_t> range_;
};

/// Takes the first line off the text, and gives it trimmed.
std::string_view take_line(std::string_view& text);

}  // namespace sla2
