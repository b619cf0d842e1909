#include "job/clips/caption_table.h"

#include <fmt/core.h>

#include <algorithm>
#include <optional>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/csv.h"
#include "job/clips/input_files.h"
#include "job/clips/json_table.h"
#include "job/clips/limits.h"

namespace sla2 {
namespace {

constexpr int kMostTitleRows = 20;

// A comment, or the line under the header of a Markdown table.
bool is_decoration(const std::vector<std::string>& cells) {
  const auto is_rule = [](const std::string& cell) { return cell.find_first_not_of(":-") == std::string::npos; };
  return (cells.size() == 1 && cells[0].starts_with('#') && !is_media(cells[0])) || std::ranges::all_of(cells, is_rule);
}

CaptionTable read_rows(CsvReader reader, const std::vector<std::string>& header) {
  // A table of too many is refused before its rows fill the memory.
  if (reader.most_rows_left() > kMostRows) {
    size_t count = 0;
    for (CsvReader ahead = reader; ahead.next();) check_row_count(++count);
  }
  CaptionTable table;
  const Columns columns(header);
  const size_t caption = columns.choose_caption(header, table);
  while (const std::optional<CsvRow> line = reader.next()) {
    const std::vector<std::string>& cells = line->cells;
    // Tables that were joined end to end repeat their header.
    if (is_decoration(cells) || cells == header) continue;
    const auto cell = [&](size_t column) { return column < cells.size() ? cells[column] : ""; };
    TableRow row{.place = fmt::format("line {}", line->line)};
    for (const size_t column : columns.paths()) row.offer_path(cell(column));
    row.add_caption(cell(caption));
    columns.read_scene(cell, row);
    if (cells.size() > header.size()) row.fault = "has more cells than there are columns; put its caption in quotes";
    for (const std::string& text : cells) table.mention_if_media(text, row);
    table.add(std::move(row));
  }
  return table;
}

bool is_header(const std::vector<std::string>& cells) {
  const Columns columns(cells);
  return !columns.paths().empty() && columns.has_caption();
}

bool is_clip_and_caption(const std::vector<std::string>& cells) {
  return cells.size() == 2 && is_media(cells[0]) && !is_media(cells[1]) && cells[1].find(' ') != std::string::npos;
}

// The separator is the one with which a header shows.
CaptionTable parse_delimited(std::string_view text) {
  constexpr std::string_view kSeparators = "\t;|,";
  std::string cause = fmt::format("has no header that names {}", kColumnsNeeded);
  // A wrong separator can make a sound quote look open.
  const auto try_next = [&](CsvReader& reader) -> std::optional<CsvRow> {
    try {
      return reader.next();
    } catch (const TooManyCells& error) {
      cause = error.what();
      return std::nullopt;
    } catch (const InputError&) {
      return std::nullopt;
    }
  };
  for (const char separator : kSeparators) {
    CsvReader reader(text, separator);
    for (int i = 0; i <= kMostTitleRows; ++i) {
      const std::optional<CsvRow> row = try_next(reader);
      if (!row || std::ranges::any_of(row->cells, [](const std::string& cell) { return is_media(cell); })) break;
      if (is_header(row->cells)) return read_rows(reader, row->cells);
    }
  }
  for (const char separator : kSeparators) {
    CsvReader reader(text, separator);
    if (const std::optional<CsvRow> row = try_next(reader); !row || !is_clip_and_caption(row->cells)) continue;
    return read_rows(CsvReader(text, separator), {"video", "prompt"});
  }
  throw InputError(cause);
}

CaptionTable parse_unfenced(std::string_view text) {
  const std::string_view body = trimmed(text);
  if (body.empty()) throw InputError("is empty");
  if (body.starts_with("version https://git-lfs")) throw InputError("is a Git LFS pointer; run git lfs pull");
  const bool is_list = body.starts_with('[') && trimmed(body.substr(1, 256)).find_first_of("{[]\"") == 0;
  return body.starts_with('{') || is_list || body.starts_with("//") ? parse_json_table(text) : parse_delimited(text);
}

bool is_fence(std::string_view line) { return line.starts_with("```") || line.starts_with("~~~"); }

// What a chat model answers with: a fence among the first lines, before anything that could be a row or open a quote.
bool is_fenced(std::string_view text) {
  for (int i = 0; i <= kMostTitleRows && !text.empty(); ++i) {
    const std::string_view line = take_line(text);
    if (is_fence(line)) return true;
    if (line.starts_with('{') || line.starts_with('[') || std::ranges::count(line, '"') % 2 != 0) break;
  }
  return false;
}

// All else becomes empty lines, so that each line keeps its number.
std::string inside_fences(std::string_view text) {
  std::string inside;
  for (bool is_inside = false; !text.empty(); inside += '\n') {
    const std::string_view whole = text.substr(0, text.find('\n'));
    if (is_fence(take_line(text))) {
      is_inside = !is_inside;
    } else if (is_inside) {
      inside += whole;
    }
  }
  return inside;
}

std::vector<std::string_view> lines_of(std::string_view text) {
  const std::string_view body = trimmed(text);
  text = text.substr(0, body.empty() ? 0 : body.data() + body.size() - text.data());
  check_row_count(std::ranges::count(text, '\n') + 1);
  std::vector<std::string_view> lines;
  while (!text.empty()) lines.push_back(take_line(text));
  return lines;
}

}  // namespace

CaptionTable parse_table(std::string_view text) {
  if (!is_fenced(text)) return parse_unfenced(text);
  // A fence that was only left at the end has nothing in it.
  const std::string inside = inside_fences(text);
  return parse_unfenced(trimmed(inside).empty() ? text : inside);
}

CaptionTable parse_record(std::string_view text) {
  return is_fenced(text) ? parse_json_record(inside_fences(text)) : parse_json_record(text);
}

CaptionTable parse_lists(std::string_view clips, std::string_view captions) {
  const std::vector<std::string_view> paths = lines_of(clips);
  std::vector<std::string_view> texts = lines_of(captions);
  const auto count = [](const auto& lines) {
    return std::ssize(lines) - std::ranges::count(lines, std::string_view());
  };
  // An empty line is a missing caption if the lists then match line for line, and otherwise only a gap.
  const bool is_line_for_line = std::ranges::equal(
      paths, texts, [](std::string_view path, std::string_view text) { return !path.empty() || text.empty(); });
  if (!is_line_for_line) {
    if (count(paths) != count(texts)) {
      throw InputError(fmt::format("lists {} clips, but there are {} captions; give each clip one line in both files",
                                   count(paths), count(texts)));
    }
    std::erase(texts, std::string_view());
  }
  CaptionTable table;
  if (!is_line_for_line) table.notes.insert("matches its captions only without the empty lines; check the pairs");
  for (size_t i = 0; i < paths.size(); ++i) {
    if (paths[i].empty()) continue;
    TableRow row{.place = fmt::format("line {}", i + 1), .path = std::string(paths[i])};
    row.add_caption(texts[is_line_for_line ? i : table.rows.size()]);
    table.add(std::move(row));
  }
  return table;
}

}  // namespace sla2
