#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/error.h"

namespace sla2 {

struct CsvRow {
  /// Where the row starts, from 1.
  size_t line = 0;
  /// Trimmed, and without the empty ones at the end.
  std::vector<std::string> cells;
};

class TooManyCells : public InputError {
 public:
  using InputError::InputError;
};

/// Reads delimited text whose lines end in line feeds. Quotes work as in RFC 4180, and also as people type them: after
/// a space, escaped by backslashes, or as part of a cell that is not quoted as a whole.
class CsvReader {
 public:
  CsvReader(std::string_view text, char separator) : rest_(text), separator_(separator) {}

  /// The next row that is not empty. Throws an InputError, which completes "the file ...", if a quote is left open or
  /// the row has too many cells.
  std::optional<CsvRow> next();

  size_t most_rows_left() const { return std::ranges::count(rest_, '\n') + 1; }

 private:
  std::string take_cell();
  std::optional<std::string> take_quoted(char escape);

  std::string_view rest_;
  char separator_;
  size_t line_ = 1;
};

}  // namespace sla2
