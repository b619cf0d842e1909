#include "job/clips/csv.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/text.h"
#include "job/clips/limits.h"

namespace sla2 {

std::optional<CsvRow> CsvReader::next() {
  while (!rest_.empty()) {
    CsvRow row{.line = line_};
    for (bool goes_on = true; goes_on;) {
      const std::string cell = take_cell();
      if (row.cells.size() < kMostColumns) {
        row.cells.emplace_back(trimmed(cell));
      } else if (!trimmed(cell).empty()) {
        throw TooManyCells(fmt::format("has over {} cells on line {}, which is the most", kMostColumns, row.line));
      }
      goes_on = rest_.starts_with(separator_);
      if (!rest_.empty()) rest_.remove_prefix(1);
    }
    ++line_;
    while (!row.cells.empty() && row.cells.back().empty()) row.cells.pop_back();
    if (!row.cells.empty()) return row;
  }
  return std::nullopt;
}

std::string CsvReader::take_cell() {
  while (rest_.starts_with(' ')) rest_.remove_prefix(1);
  const std::string_view plain = rest_.substr(0, rest_.find_first_of(std::string{separator_, '\n'}));
  if (rest_.starts_with('"')) {
    for (const char escape : {'"', '\\'}) {
      if (auto cell = take_quoted(escape)) return std::move(*cell);
    }
    if (std::ranges::count(plain, '"') % 2 != 0) {
      throw InputError("has a quote on line " + std::to_string(line_) +
                       " that is not closed at the end of its cell; inside quotes, write a quote twice");
    }
  }
  rest_.remove_prefix(plain.size());
  return std::string(plain);
}

// Takes nothing unless the closing quote ends the cell.
std::optional<std::string> CsvReader::take_quoted(char escape) {
  std::string cell;
  for (size_t at = 1; at < rest_.size(); ++at) {
    if (rest_[at] == escape && rest_.substr(at + 1).starts_with('"')) {
      ++at;
    } else if (rest_[at] == '"') {
      const size_t end = std::min(rest_.find_first_not_of(' ', at + 1), rest_.size());
      if (end < rest_.size() && rest_[end] != separator_ && rest_[end] != '\n') break;
      rest_.remove_prefix(end);
      line_ += std::ranges::count(cell, '\n');
      return cell;
    }
    cell += rest_[at];
  }
  return std::nullopt;
}

}  // namespace sla2
