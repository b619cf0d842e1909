#include "job/clips/table_rows.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <climits>
#include <cmath>
#include <span>

#include "base/activity.h"
#include "base/error.h"
#include "base/text.h"
#include "job/clips/input_files.h"
#include "job/clips/limits.h"

namespace sla2 {
namespace {

// Each in order of preference, as bare() spells them. Videos go before pictures, which tables for image-to-video
// models list beside them.
constexpr auto kPathColumns = std::to_array<std::string_view>(
    {"video", "videopath", "videofile", "videos", "filename", "filepath", "file", "path", "mediapath", "clip",
     "clippath", "videoname", "videoid", "image", "imagepath", "imagefile", "images"});
constexpr auto kCaptionColumns = std::to_array<std::string_view>(
    {"prompt", "caption", "text", "cap", "prompts", "captions", "longcaption", "description", "shortcaption"});

// What pandas, databases and spreadsheets write for a missing value.
constexpr auto kNoValue = std::to_array<std::string_view>({"", "nan", "null", "n/a", "#n/a", "<na>", "\\n"});

bool is_missing(std::string_view cell) { return std::ranges::count(kNoValue, lower_case(std::string(cell))) > 0; }

// "Video Path", "videoPath" and "video_path" are one name.
std::string bare(const std::string& header) {
  std::string name = lower_case(std::string(trimmed(header)));
  std::erase_if(name, [](char c) { return std::string_view(" _-#()[]").find(c) != std::string_view::npos; });
  return name;
}

// Two of one name are enough to show that it is repeated.
std::vector<size_t> find_columns(const std::vector<std::string>& names, std::span<const std::string_view> wanted) {
  std::vector<size_t> columns;
  for (const std::string_view name : wanted) {
    for (size_t i = 0, found = 0; i < names.size() && found < 2; ++i) {
      if (names[i] != name) continue;
      columns.push_back(i);
      ++found;
    }
  }
  return columns;
}

// Takes the first of the words that the name holds out of it.
bool take_word(std::string& name, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(words, [&](std::string_view word) {
    const size_t at = name.find(word);
    if (at != std::string::npos) name.erase(at, word.size());
    return at != std::string::npos;
  });
}

// As in 62.5, 62,5, 62.5s, 1:02.5 and 00:01:02,500.
std::optional<double> parse_time(std::string text) {
  if (text.ends_with('s')) text.pop_back();
  std::ranges::replace(text, ',', '.');
  std::string_view rest = trimmed(text);
  double time = 0;
  for (int field = 0; field < 3; ++field) {
    double value = 0;
    const auto [end, error] = std::from_chars(rest.data(), rest.data() + rest.size(), value);
    constexpr double kAbsurd = 1e9;
    if (error != std::errc() || std::isnan(value) || value < 0 || value >= (field == 0 ? kAbsurd : 60)) break;
    time = 60 * time + value;
    rest.remove_prefix(end - rest.data());
    if (rest.empty()) return time;
    if (!rest.starts_with(':')) break;
    rest.remove_prefix(1);
  }
  return std::nullopt;
}

// The items of a list as Python or JSON prints it, but no more than three.
std::vector<std::string> items_of(std::string_view list) {
  constexpr std::string_view kPunctuation = "[](),'\" ";
  std::vector<std::string> items;
  for (size_t at = 0; items.size() < 3 && (at = list.find_first_not_of(kPunctuation, at)) != std::string_view::npos;) {
    at += items.emplace_back(list.substr(at, list.find_first_of(kPunctuation, at) - at)).size();
  }
  return items;
}

}  // namespace

void TableRow::offer_path(std::string_view text) {
  const bool is_fuller = text.ends_with("/" + path) || text.ends_with("\\" + path);
  if (path.empty() || is_fuller) path = text;
}

void TableRow::add_caption(std::string_view text) {
  text = trimmed(text);
  if (!is_missing(text)) captions.emplace_back(text);
}

void check_row_count(size_t rows) {
  if (rows > kMostRows) throw InputError(fmt::format("has over {} rows, which is the most; split it", kMostRows));
}

void CaptionTable::add(TableRow row) {
  note_work();
  check_row_count(rows.size() + 1);
  if (row.path.empty() && ++rows_without_clip > kMostRowsWithoutClip) {
    throw InputError(fmt::format("has over {} rows that name no clip, which is the most", kMostRowsWithoutClip));
  }
  rows.push_back(std::move(row));
}

void CaptionTable::mention_if_media(std::string_view cell, const TableRow& row) {
  const bool may_be_a_file = cell != row.path && cell.size() < PATH_MAX && cell.find('.') != std::string_view::npos;
  if (may_be_a_file && mentioned.size() < kMostRows && is_media(cell)) mentioned.emplace(cell);
}

Columns::Columns(const std::vector<std::string>& names) {
  std::vector<std::string> keys(names.size());
  std::ranges::transform(names, keys.begin(), bare);
  paths_ = find_columns(keys, kPathColumns);
  captions_ = find_columns(keys, kCaptionColumns);
  for (size_t column = 0; column < keys.size(); ++column) offer_time(std::move(keys[column]), column);
}

// A name such as start, clip_end_time, "Start (ms)" or frame_end. Of several units, the first of Unit's is taken.
void Columns::offer_time(std::string name, size_t column) {
  static const std::map<std::string_view, Unit> kUnits{
      {"", Unit::kSeconds},     {"s", Unit::kSeconds},       {"sec", Unit::kSeconds},
      {"secs", Unit::kSeconds}, {"seconds", Unit::kSeconds}, {"ms", Unit::kMilliseconds},
      {"frame", Unit::kFrames}, {"frameidx", Unit::kFrames}, {"frameindex", Unit::kFrames}};
  if (name == "timestamp" || name == "timestamps") range_ = column;
  if (name == "numframes" || name == "durationframes") durations_[Unit::kFrames] = column;
  if (take_word(name, {"duration"})) {
    if (kUnits.contains(name)) durations_[kUnits.at(name)] = column;
    return;
  }
  const bool is_start = take_word(name, {"start", "begin"});
  if (!is_start && !take_word(name, {"end", "stop"})) return;
  take_word(name, {"clip", "scene", "segment"});
  take_word(name, {"timestamp", "timecode", "time"});
  const auto unit = kUnits.find(name);
  if (unit == kUnits.end() || unit->second > unit_) return;
  if (unit->second < unit_) start_ = end_ = std::nullopt;
  unit_ = unit->second;
  (is_start ? start_ : end_) = column;
}

size_t Columns::choose_caption(const std::vector<std::string>& names, CaptionTable& table) const {
  constexpr size_t kMostNotes = 10;
  if (captions_.size() > 1) {
    const std::string& chosen = names[captions_[0]];
    const std::string& other = names[captions_[1]];
    if (bare(chosen) == bare(other)) throw InputError("has two columns named " + printable(chosen) + "; rename one");
    if (table.notes.size() < kMostNotes) {
      table.notes.insert(
          printable(fmt::format("has both {0} and {1}; the captions are taken from {0}", chosen, other)));
    }
  }
  return captions_[0];
}

void Columns::read_scene(const std::function<std::string(size_t)>& cell, TableRow& row) const {
  const auto text_of = [&](const std::optional<size_t>& column) { return column ? cell(*column) : ""; };
  std::vector<std::string> times{text_of(start_), text_of(end_)};
  Unit unit = unit_;
  if (!start_ && !end_) {
    // Any other timestamp is a date, or the time of each frame.
    const std::string range = text_of(range_);
    times = items_of(range);
    if (times.size() > 2 && (range.starts_with("[[") || range.starts_with("[("))) {
      row.fault = "has the times of several scenes; give each scene a row";
    }
    if (times.size() != 2 || range.find_first_of("[(") != 0) return;
    unit = Unit::kSeconds;
  }
  const auto read = [&](const std::string& text, double otherwise) {
    // For a model that takes pictures, start_frame names one.
    if (is_missing(text) || is_media(text)) return otherwise;
    const std::optional<double> time = parse_time(text);
    if (!time)
      row.fault = fmt::format("has '{}' for a time; write seconds as in 62.5 or 1:02.5, or rename its column",
                              excerpt(text, 40));
    return time ? *time / (unit == Unit::kMilliseconds ? 1000 : 1) : otherwise;
  };
  Scene& scene = row.scene;
  scene.start = read(times[0], scene.start);
  scene.end = read(times[1], scene.end);
  if (!end_ && start_ && durations_.contains(unit))
    scene.end = scene.start + read(cell(durations_.at(unit)), scene.end);
  scene.counts_frames = unit == Unit::kFrames && !scene.is_whole();
  if (scene.end <= scene.start) row.fault = "has an end that is not after its start";
}

std::string_view take_line(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  return trimmed(line);
}

}  // namespace sla2
