#include "job/clips/json_table.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <map>
#include <nlohmann/json.hpp>
#include <utility>

#include "base/error.h"
#include "base/text.h"
#include "job/clips/input_files.h"
#include "job/clips/limits.h"

namespace sla2 {
namespace {

using Json = nlohmann::json;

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

// Builds a document from the library's events, but offers each of its upper parts as soon as it is whole, and forgets
// those that are taken.
class Splitter {
 public:
  struct Takers {
    /// Gets each item of the outermost list, under an empty key, and each object in a list of the outermost object.
    std::function<void(const std::string& key, const Json& item)> item;
    /// Gets the outermost object whenever it has gained a member, and may empty it.
    std::function<void(const std::string& key, Json& object)> member;
  };

  /// What is left of the document.
  static Json split(std::string_view text, size_t first_line, const Takers& takers) {
    Splitter splitter(text, first_line, takers);
    Json::sax_parse(text, &splitter, Json::input_format_t::json, /*strict=*/true, /*ignore_comments=*/true);
    return std::move(splitter.root_);
  }

  bool null() { return add(nullptr); }
  bool boolean(bool value) { return add(value); }
  bool number_integer(int64_t value) { return add(value); }
  bool number_unsigned(uint64_t value) { return add(value); }
  bool number_float(double value, const std::string& /*text*/) { return add(value); }
  bool string(std::string& value) { return add(std::move(value)); }
  bool binary(Json::binary_t& /*value*/) { return add(nullptr); }
  bool start_object(size_t /*size*/) { return open(Json::object()); }
  bool start_array(size_t /*size*/) { return open(Json::array()); }
  bool end_object() { return close(); }
  bool end_array() { return close(); }

  bool key(std::string& name) {
    key_ = std::move(name);
    if (open_.size() == 1) outer_key_ = key_;
    return true;
  }

  bool parse_error(size_t position, const std::string& /*token*/, const Json::exception& error) const {
    if (dynamic_cast<const Json::out_of_range*>(&error) != nullptr) {
      throw InputError("has a number that is too large for JSON");
    }
    // The library's message gives its own place first, and ends with all that it last read.
    std::string_view cause = error.what();
    if (const size_t start = cause.find(" - "); start != std::string_view::npos) cause.remove_prefix(start + 3);
    const auto breaks = std::ranges::count(text_.substr(0, position - 1), '\n');
    throw InputError(fmt::format("is not valid JSON on line {}: {}", first_line_ + breaks,
                                 printable(cause.substr(0, cause.find("; last read")))));
  }

 private:
  struct Open {
    Json* value;
    size_t values_before;
  };

  Splitter(std::string_view text, size_t first_line, const Takers& takers)
      : text_(text), first_line_(first_line), takers_(takers) {}

  Json& place(Json value) {
    if (++values_ > kMostValuesInRecord) {
      throw InputError(fmt::format("has a record of over {} values, which is the most", kMostValuesInRecord));
    }
    if (open_.empty()) return root_ = std::move(value);
    Json& parent = *open_.back().value;
    return parent.is_array() ? parent.emplace_back(std::move(value)) : parent[key_] = std::move(value);
  }

  bool add(Json value) {
    place(std::move(value));
    return offer(values_ - 1);
  }

  bool open(Json container) {
    if (open_.size() == kMostNesting) {
      throw InputError(fmt::format("has brackets nested over {} deep, which is the most", kMostNesting));
    }
    Json& placed = place(std::move(container));
    open_.push_back({&placed, values_ - 1});
    return true;
  }

  bool close() {
    const size_t values_before = open_.back().values_before;
    open_.pop_back();
    return offer(values_before);
  }

  // The value that has just become whole.
  bool offer(size_t values_before) {
    if (open_.empty()) return true;
    Json& parent = *open_.back().value;
    if (parent.is_array() &&
        (open_.size() == 1 || (open_.size() == 2 && root_.is_object() && parent.back().is_object()))) {
      takers_.item(outer_key_, parent.back());
      parent.erase(parent.size() - 1);
      values_ = values_before;
    } else if (open_.size() == 1) {
      takers_.member(outer_key_, root_);
      if (root_.empty()) values_ = 1;
    }
    return true;
  }

  std::string_view text_;
  size_t first_line_;
  const Takers& takers_;
  Json root_;
  std::vector<Open> open_;
  std::string key_;
  std::string outer_key_;
  /// In memory now.
  size_t values_ = 0;
};

void add_captions(const Json& value, TableRow& row) {
  const auto add = [&](const Json& caption) {
    if (caption.is_string()) {
      row.add_caption(caption.get_ref<const std::string&>());
    } else if (!caption.is_null()) {
      row.fault = "has a caption that is not text";
    }
  };
  if (!value.is_array()) return add(value);
  for (const Json& caption : value) add(caption);
}

std::string text_of(const Json& value) {
  return value.is_string() ? std::string(trimmed(value.get_ref<const std::string&>())) : value.dump();
}

// The rows of one way to read a document.
struct Reading {
  CaptionTable table;
  size_t records = 0;
  bool has_caption = false;
  /// Some row has both a clip and a place for its caption.
  bool is_known = false;

  void add_record(const Json& record, TableRow row) {
    if (record.is_null() || (record.is_object() && record.empty())) return;
    std::vector<std::string> keys;
    std::vector<const Json*> values;
    for (auto member = record.begin(); record.is_object() && member != record.end(); ++member) {
      keys.push_back(member.key());
      values.push_back(&*member);
    }
    const Columns columns(keys);
    for (const size_t column : columns.paths()) {
      const Json& path = *values[column];
      if (path.is_string() || (row.path.empty() && path.is_number_integer())) row.offer_path(text_of(path));
    }
    if (columns.has_caption()) add_captions(*values[columns.choose_caption(keys, table)], row);
    columns.read_scene([&](size_t column) { return text_of(*values[column]); }, row);
    for (const Json* value : values) {
      if (value->is_string()) table.mention_if_media(value->get_ref<const std::string&>(), row);
    }
    add_row(std::move(row), columns.has_caption());
  }

  // A record, or only captions.
  void add_entry(const Json& value, TableRow row) {
    if (value.is_object()) return add_record(value, std::move(row));
    add_captions(value, row);
    add_row(std::move(row), true);
  }

  void add_row(TableRow row, bool has_place_for_caption) {
    has_caption = has_caption || has_place_for_caption;
    is_known = is_known || (has_place_for_caption && !row.path.empty());
    table.add(std::move(row));
  }

  void append(Reading other) {
    for (TableRow& row : other.table.rows) table.add(std::move(row));
    table.mentioned.merge(other.table.mentioned);
    table.notes.merge(other.table.notes);
    is_known = is_known || other.is_known;
  }
};

// A document is a list of records, an object from clips to their captions, one record, or an object with one list of
// records, as finetrainers has under "data". `line` is 0 unless it is one of many. `is_beside_clip` needs no paths.
Reading read_document(std::string_view text, size_t line, bool is_beside_clip) {
  const auto place = [&](const std::string& otherwise) { return line == 0 ? otherwise : fmt::format("line {}", line); };
  std::map<std::string, Reading> lists;
  std::optional<Reading> by_clip;
  size_t items = 0;
  const auto take_item = [&](const std::string& key, const Json& item) {
    check_row_count(++items);
    if (is_media(trimmed(key))) {
      if (!by_clip) by_clip.emplace();
      return by_clip->add_record(item, {.place = place("an entry"), .path = std::string(trimmed(key))});
    }
    if (lists.size() > kMostColumns)
      throw InputError(fmt::format("has over {} lists, which is the most", kMostColumns));
    Reading& list = lists[key];
    TableRow row{.place = fmt::format("record {}", ++list.records)};
    is_beside_clip&& item.is_string() ? list.add_entry(item, std::move(row)) : list.add_record(item, std::move(row));
  };
  const auto take_member = [&](const std::string& key, Json& object) {
    if (!by_clip && !is_media(trimmed(key))) return;
    if (!by_clip) by_clip.emplace();
    for (const auto& member : object.items()) {
      const std::string clip(trimmed(member.key()));
      const bool was_a_list_of_records = !by_clip->table.rows.empty() && by_clip->table.rows.back().path == clip &&
                                         member.value().is_array() && member.value().empty();
      if (!was_a_list_of_records) by_clip->add_entry(member.value(), {.place = place("an entry"), .path = clip});
    }
    object.clear();
  };
  Json rest = Splitter::split(text, std::max<size_t>(line, 1), {take_item, take_member});
  if (by_clip) return std::move(*by_clip);
  if (rest.is_array()) return std::move(lists[""]);

  const auto fits = [&](const Reading& reading) { return is_beside_clip ? reading.has_caption : reading.is_known; };
  std::erase_if(lists, [&](const auto& list) { return !fits(list.second); });
  // The records under a key such as "captions" have left an empty list there.
  for (const auto& list : lists) rest.erase(list.first);
  Reading own;
  TableRow row{.place = place("record 1")};
  is_beside_clip&& rest.is_string() ? own.add_entry(rest, std::move(row)) : own.add_record(rest, std::move(row));
  return !fits(own) && lists.size() == 1 ? std::move(lists.begin()->second) : std::move(own);
}

bool is_blank(std::string_view line) { return line.empty() || line.starts_with("//"); }

size_t count_lines(std::string_view text) {
  size_t count = 0;
  while (!text.empty()) count += is_blank(take_line(text)) ? 0 : 1;
  return count;
}

std::string_view first_line(std::string_view text) {
  std::string_view line;
  while (is_blank(line) && !text.empty()) line = take_line(text);
  return line;
}

}  // namespace

CaptionTable parse_json_table(std::string_view text) {
  const std::string json = with_nulls(text);
  Reading all;
  if (const size_t lines = count_lines(json); lines > 1 && Json::accept(first_line(json))) {
    check_row_count(lines);
    std::string_view rest = json;
    for (size_t number = 1; !rest.empty(); ++number) {
      if (const std::string_view line = take_line(rest); !is_blank(line))
        all.append(read_document(line, number, false));
    }
  } else {
    all = read_document(json, 0, false);
  }
  if (!all.is_known) throw InputError(fmt::format("has no records with {}", kColumnsNeeded));
  return std::move(all.table);
}

CaptionTable parse_json_record(std::string_view text) {
  if (trimmed(text).empty()) throw InputError("is empty");
  Reading reading = read_document(with_nulls(text), 0, true);
  const std::vector<TableRow>& rows = reading.table.rows;
  const bool is_of_one_clip = std::ranges::all_of(rows, [&](const TableRow& row) { return row.path == rows[0].path; });
  return reading.has_caption && is_of_one_clip ? std::move(reading.table) : CaptionTable();
}

}  // namespace sla2
