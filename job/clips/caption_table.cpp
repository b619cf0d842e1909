#include "job/clips/caption_table.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>
#include <optional>
#include <span>

#include "base/activity.h"
#include "base/error.h"
#include "base/text.h"
#include "job/clips/csv.h"
#include "job/clips/input_files.h"

namespace sla2 {
namespace {

using Json = nlohmann::json;

// Each in order of preference, as bare() spells them. Videos go before pictures, which tables for image-to-video
// models list beside them.
constexpr auto kPathColumns = std::to_array<std::string_view>(
    {"video", "videopath", "videofile", "videos", "filename", "filepath", "file", "path", "mediapath", "clip",
     "clippath", "videoname", "videoid", "image", "imagepath", "imagefile", "images"});
constexpr auto kCaptionColumns = std::to_array<std::string_view>(
    {"prompt", "caption", "text", "cap", "prompts", "captions", "longcaption", "description", "shortcaption"});

constexpr auto kTimeColumns = std::to_array<std::string_view>({"start", "starttime", "startframe", "timestamp"});

// What pandas, databases and spreadsheets write for a missing value.
constexpr auto kNoValue = std::to_array<std::string_view>({"", "nan", "null", "n/a", "#n/a", "<na>", "\\n"});

constexpr int kMostTitleRows = 20;
constexpr const char* kColumnsNeeded =
    "a column of clips, such as video or file_name, and one of captions, such as prompt or text";

// "Video Path", "videoPath" and "video_path" are one name.
std::string bare(const std::string& header) {
  std::string name = lower_case(std::string(trimmed(header)));
  std::erase_if(name, [](char c) { return c == ' ' || c == '_' || c == '-' || c == '#'; });
  return name;
}

std::vector<size_t> find_columns(const std::vector<std::string>& header, std::span<const std::string_view> wanted) {
  std::vector<std::string> names(header.size());
  std::ranges::transform(header, names.begin(), bare);
  std::vector<size_t> columns;
  for (const std::string_view name : wanted) {
    for (size_t i = 0; i < names.size(); ++i) {
      if (names[i] == name) columns.push_back(i);
    }
  }
  return columns;
}

size_t choose_caption(const std::vector<std::string>& header, const std::vector<size_t>& columns, CaptionTable& table) {
  if (columns.size() > 1) {
    const std::string& chosen = header[columns[0]];
    const std::string& other = header[columns[1]];
    if (bare(chosen) == bare(other)) throw InputError("has two columns named " + printable(chosen) + "; rename one");
    table.notes.insert(printable(fmt::format("has both {0} and {1}; the captions are taken from {0}", chosen, other)));
  }
  if (!find_columns(header, kTimeColumns).empty()) {
    table.notes.insert("gives start times, which are not used; if its captions are of scenes, cut the clips first");
  }
  return columns[0];
}

// The first column's path, unless a later column gives the same one with its folder.
void offer_path(std::string_view path, TableRow& row) {
  const bool is_fuller = path.ends_with("/" + row.path) || path.ends_with("\\" + row.path);
  if (row.path.empty() || is_fuller) row.path = path;
}

void add_caption(std::string_view text, TableRow& row) {
  std::string caption(trimmed(text));
  if (std::ranges::count(kNoValue, lower_case(caption)) == 0) row.captions.push_back(std::move(caption));
}

// Delimited text

void read_rows(CsvReader reader, const std::vector<std::string>& header, CaptionTable& table) {
  const std::vector<size_t> paths = find_columns(header, kPathColumns);
  const size_t caption = choose_caption(header, find_columns(header, kCaptionColumns), table);
  while (std::optional<CsvRow> line = reader.next()) {
    note_work();
    std::vector<std::string>& cells = line->cells;
    const bool is_comment = cells[0].starts_with('#') && !is_media(cells[0]) && cells.size() == 1;
    // Tables that were joined end to end repeat their header.
    if (is_comment || cells == header) continue;
    TableRow& row = table.rows.emplace_back(TableRow{.place = fmt::format("line {}", line->line)});
    if (cells.size() > header.size()) row.fault = "has more cells than there are columns; put its caption in quotes";
    cells.resize(header.size());
    for (const size_t column : paths) offer_path(cells[column], row);
    add_caption(cells[caption], row);
  }
}

bool is_header(const std::vector<std::string>& cells) {
  return !find_columns(cells, kPathColumns).empty() && !find_columns(cells, kCaptionColumns).empty();
}

bool is_clip_and_caption(const std::vector<std::string>& cells) {
  return cells.size() == 2 && is_media(cells[0]) && !is_media(cells[1]) && cells[1].find(' ') != std::string::npos;
}

// A wrong separator can make a sound quote look open.
std::optional<CsvRow> try_next(CsvReader& reader) {
  try {
    return reader.next();
  } catch (const InputError&) {
    return std::nullopt;
  }
}

// The separator is the one with which a header shows.
CaptionTable parse_delimited(std::string_view text) {
  constexpr std::string_view kSeparators = "\t;|,";
  CaptionTable table;
  for (const char separator : kSeparators) {
    CsvReader reader(text, separator);
    for (int i = 0; i <= kMostTitleRows; ++i) {
      const std::optional<CsvRow> row = try_next(reader);
      if (!row || std::ranges::any_of(row->cells, [](const std::string& cell) { return is_media(cell); })) break;
      if (!is_header(row->cells)) continue;
      read_rows(reader, row->cells, table);
      return table;
    }
  }
  for (const char separator : kSeparators) {
    CsvReader reader(text, separator);
    if (const std::optional<CsvRow> row = try_next(reader); !row || !is_clip_and_caption(row->cells)) continue;
    read_rows(CsvReader(text, separator), {"video", "prompt"}, table);
    return table;
  }
  throw InputError(fmt::format("has no header that names {}", kColumnsNeeded));
}

// JSON

void add_captions(const Json& value, TableRow& row) {
  const auto add = [&](const Json& caption) {
    if (caption.is_string()) {
      add_caption(caption.get_ref<const std::string&>(), row);
    } else if (!caption.is_null()) {
      row.fault = "has a caption that is not text";
    }
  };
  if (!value.is_array()) return add(value);
  for (const Json& caption : value) add(caption);
}

// Returns whether the record has a key for a clip and one for a caption.
bool read_record(const Json& record, TableRow row, CaptionTable& table) {
  note_work();
  std::vector<std::string> keys;
  if (record.is_object()) {
    for (const auto& member : record.items()) keys.push_back(member.key());
  }
  if (record.is_null() || (record.is_object() && keys.empty())) return false;
  const std::vector<size_t> paths = find_columns(keys, kPathColumns);
  for (const size_t column : paths) {
    const Json& path = record[keys[column]];
    if (path.is_string()) offer_path(trimmed(path.get_ref<const std::string&>()), row);
    if (row.path.empty() && path.is_number_integer()) row.path = path.dump();
  }
  const std::vector<size_t> captions = find_columns(keys, kCaptionColumns);
  if (!captions.empty()) add_captions(record[keys[choose_caption(keys, captions, table)]], row);
  const bool is_known = !row.path.empty() && !captions.empty();
  table.rows.push_back(std::move(row));
  return is_known;
}

bool is_keyed_by_clip(const Json& value) {
  if (!value.is_object()) return false;
  for (const auto& member : value.items()) {
    if (is_media(trimmed(member.key()))) return true;
  }
  return false;
}

// Returns whether any row has both a clip and a place for its caption.
bool read_value(const Json& value, const std::string& line, CaptionTable& table) {
  bool is_known = false;
  if (is_keyed_by_clip(value)) {
    for (const auto& member : value.items()) {
      TableRow row{.place = line.empty() ? "an entry" : line, .path = std::string(trimmed(member.key()))};
      if (member.value().is_object()) {
        is_known = read_record(member.value(), std::move(row), table) || is_known;
      } else {
        add_captions(member.value(), table.rows.emplace_back(std::move(row)));
        is_known = true;
      }
    }
    return is_known;
  }
  if (!line.empty() && !value.is_array()) return read_record(value, {.place = line}, table);
  const auto holds_records = [](const Json& list) { return list.is_array() && !list.empty() && list[0].is_object(); };
  const Json* records = &value;
  // finetrainers keeps its records under "data".
  if (value.is_object() && std::count_if(value.begin(), value.end(), holds_records) == 1) {
    records = &*std::find_if(value.begin(), value.end(), holds_records);
  }
  if (!records->is_array()) return read_record(value, {.place = "record 1"}, table);
  for (size_t i = 0; i < records->size(); ++i) {
    is_known = read_record((*records)[i], {.place = fmt::format("record {}", i + 1)}, table) || is_known;
  }
  return is_known;
}

std::vector<std::string_view> lines_of(std::string_view text) {
  std::vector<std::string_view> lines;
  for (size_t at = 0; at < text.size();) {
    const size_t end = std::min(text.find('\n', at), text.size());
    lines.push_back(trimmed(text.substr(at, end - at)));
    at = end + 1;
  }
  while (!lines.empty() && lines.back().empty()) lines.pop_back();
  return lines;
}

// Python writes NaN and Infinity, which JSON lacks.
std::string with_nulls(std::string_view text) {
  constexpr auto kWords = std::to_array<std::string_view>({"NaN", "Infinity", "-Infinity"});
  std::string json;
  for (bool is_quoted = false; !text.empty();) {
    const auto word =
        std::ranges::find_if(kWords, [&](std::string_view w) { return !is_quoted && text.starts_with(w); });
    const size_t length = word != kWords.end() ? word->size() : std::min<size_t>(text[0] == '\\' ? 2 : 1, text.size());
    json += word != kWords.end() ? "null" : text.substr(0, length);
    if (text[0] == '"') is_quoted = !is_quoted;
    text.remove_prefix(length);
  }
  return json;
}

Json parse_value(std::string_view text, size_t first_line) {
  try {
    return Json::parse(text, nullptr, /*allow_exceptions=*/true, /*ignore_comments=*/true);
  } catch (const Json::parse_error& error) {
    // The library's message gives its own place first, and ends with all that it last read.
    std::string_view cause = error.what();
    if (const size_t start = cause.find(" - "); start != std::string_view::npos) cause.remove_prefix(start + 3);
    const auto breaks = std::ranges::count(text.substr(0, error.byte - 1), '\n');
    throw InputError(fmt::format("is not valid JSON on line {}: {}", first_line + breaks,
                                 printable(cause.substr(0, cause.find("; last read")))));
  } catch (const Json::out_of_range&) {
    throw InputError("has a number that is too large for JSON");
  }
}

CaptionTable parse_json(std::string_view text) {
  const std::vector<std::string_view> lines = lines_of(text);
  const auto is_blank = [](std::string_view line) { return line.empty() || line.starts_with("//"); };
  const auto first = std::ranges::find_if_not(lines, is_blank);
  CaptionTable table;
  bool is_known = false;
  if (lines.end() - first > 1 && Json::accept(*first)) {
    for (size_t i = 0; i < lines.size(); ++i) {
      if (is_blank(lines[i])) continue;
      is_known = read_value(parse_value(lines[i], i + 1), fmt::format("line {}", i + 1), table) || is_known;
    }
  } else {
    is_known = read_value(parse_value(text, 1), "", table);
  }
  if (!is_known) throw InputError(fmt::format("has no records with {}", kColumnsNeeded));
  return table;
}

}  // namespace

CaptionTable parse_table(std::string_view text) {
  const std::string_view body = trimmed(text);
  if (body.empty()) throw InputError("is empty");
  if (body.starts_with("version https://git-lfs")) throw InputError("is a Git LFS pointer; run git lfs pull");
  const bool is_list = body.starts_with('[') && trimmed(body.substr(1, 256)).find_first_of("{[]\"") == 0;
  return body.starts_with('{') || is_list || body.starts_with("//") ? parse_json(with_nulls(text))
                                                                    : parse_delimited(text);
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
    add_caption(texts[is_line_for_line ? i : table.rows.size()], row);
    table.rows.push_back(std::move(row));
  }
  return table;
}

}  // namespace sla2
