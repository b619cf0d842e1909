#pragma once

#include <set>
#include <string>
#include <string_view>
#include <vector>

// The tables in which other trainers keep captions. Each function takes decoded text, and throws an InputError whose
// message completes "the file ...".
namespace sla2 {

struct TableRow {
  /// Such as "line 4" or "record 2".
  std::string place;
  /// The clip, as it was written.
  std::string path;
  /// Trimmed, and none of them empty.
  std::vector<std::string> captions;
  /// Why the row cannot be trusted, as words that follow its place. Empty if it can.
  std::string fault;
};

struct CaptionTable {
  std::vector<TableRow> rows;
  /// Choices that its owner should know of, as words that follow the file's name.
  std::set<std::string> notes;
};

/// CSV with any usual separator, JSON or JSON Lines, told apart by the text itself.
CaptionTable parse_table(std::string_view text);

/// A list of clips and a list of their captions, each with one to a line.
CaptionTable parse_lists(std::string_view clips, std::string_view captions);

}  // namespace sla2
