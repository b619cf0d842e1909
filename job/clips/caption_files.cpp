#include "job/clips/caption_files.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <climits>
#include <map>
#include <set>
#include <span>
#include <system_error>
#include <tuple>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "job/clips/caption_table.h"
#include "job/clips/limits.h"
#include "job/clips/table_paths.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Names = std::span<const std::string_view>;

constexpr auto kTableStems = std::to_array<std::string_view>({"metadata", "captions", "videos2caption"});
constexpr auto kTestStems = std::to_array<std::string_view>({"test", "val", "valid", "validation", "eval"});
constexpr auto kTableEndings = std::to_array<std::string_view>({".csv", ".tsv", ".json", ".jsonl"});
// Videos go first: beside them, a list of pictures holds their first frames.
constexpr auto kClipLists = std::to_array<std::string_view>({"videos.txt", "video.txt", "images.txt", "image.txt"});
constexpr auto kCaptionLists =
    std::to_array<std::string_view>({"prompts.txt", "prompt.txt", "captions.txt", "caption.txt"});

bool is_one_of(const fs::path& name, Names names) { return std::ranges::count(names, lower_case(name)) > 0; }

std::vector<fs::path> find_all(FileFinder& finder, const fs::path& folder, Names names) {
  std::vector<fs::path> files;
  for (const std::string_view name : names) {
    if (const auto file = finder.find(folder, name)) files.push_back(*file);
  }
  return files;
}

std::vector<fs::path> tables_in(const Folder& folder, bool with_usual_names) {
  std::vector<fs::path> tables;
  for (const fs::path& name : folder.files) {
    if (is_one_of(name.extension(), kTableEndings) && is_one_of(name.stem(), kTableStems) == with_usual_names) {
      tables.push_back(folder.path / name);
    }
  }
  return tables;
}

// The first line that shows whether a code page was guessed well.
std::string_view first_line_beyond_ascii(std::string_view text) {
  const size_t at = std::ranges::find_if(text, [](unsigned char c) { return c >= 0x80; }) - text.begin();
  text.remove_prefix(text.rfind('\n', at) + 1);
  return text.substr(0, text.find('\n'));
}

// Why the text is no path, as words that follow "it". Empty if it is one.
std::string fault_of_path(const std::string& text) {
  if (text.empty() || text.size() >= PATH_MAX || text.find('\0') != std::string::npos) return "names no clip";
  const size_t folders = std::ranges::count_if(text, [](char c) { return c == '/' || c == '\\'; });
  return folders > kMostNesting ? fmt::format("names a clip over {} folders deep, which is the most", kMostNesting)
                                : "";
}

// JSON can spell these, which decode_text() refuses in other files.
bool is_control(unsigned char c) { return c < '\t' || (c > '\r' && c < ' '); }

// Of the rows that have one clip and one scene. `table` is their file's name.
Description describe(const std::vector<const TableRow*>& rows, const std::string& table) {
  Description description{.scene = rows[0]->scene};
  const auto fail = [&](const TableRow& row, const std::string& fault) {
    description.fault = fmt::format("{} of {} {}", row.place, table, fault);
  };
  std::set<std::string_view> seen;
  for (const TableRow* row : rows) {
    if (!row->fault.empty()) fail(*row, row->fault);
    for (const std::string& caption : row->captions) {
      if (caption.size() > kMostCaptionKib * 1024) {
        fail(*row, fmt::format("has a caption of over {} KiB", kMostCaptionKib));
      } else if (std::ranges::any_of(caption, is_control)) {
        fail(*row, "has a caption that is not text");
      } else if (seen.insert(caption).second) {
        description.captions.push_back(caption);
      }
      if (seen.size() <= kMostCaptionsOfClip) continue;
      description.captions.clear();
      fail(*row, fmt::format("gives it over {} captions, which is the most", kMostCaptionsOfClip));
      return description;
    }
  }
  if (description.captions.empty() && description.fault.empty()) fail(*rows[0], "has an empty caption");
  return description;
}

// Of the rows that have one clip.
std::vector<Description> describe_scenes(const std::vector<const TableRow*>& rows, const std::string& table) {
  std::map<Scene, std::vector<const TableRow*>> by_scene;
  for (const TableRow* row : rows) by_scene[row->scene].push_back(row);
  std::vector<Description> scenes;
  scenes.reserve(by_scene.size());
  for (const auto& scene : by_scene) {
    scenes.emplace_back(describe(scene.second, table)).scene.is_alone = by_scene.size() == 1;
  }
  return scenes;
}

}  // namespace

bool is_test_split(std::string_view word) { return is_one_of(word, kTestStems); }

std::vector<fs::path> usual_tables(const Folder& folder) {
  std::vector<fs::path> tables = tables_in(folder, true);
  if (std::ranges::none_of(folder.files, [](const fs::path& name) { return is_one_of(name, kCaptionLists); })) {
    return tables;
  }
  for (const std::string_view list : kClipLists) {
    const auto name = std::ranges::find(folder.files, list, [](const fs::path& file) { return lower_case(file); });
    if (name == folder.files.end()) continue;
    // video.txt is also the caption of video.mp4.
    const auto is_its_clip = [&](const fs::path& file) { return file.stem() == name->stem() && is_media(file); };
    if (std::ranges::any_of(folder.files, is_its_clip)) continue;
    tables.push_back(folder.path / *name);
    break;
  }
  return tables;
}

std::vector<fs::path> other_tables(const Folder& folder) {
  // More than this are records of single clips, such as downloaders leave.
  constexpr size_t kMost = 8;
  std::vector<fs::path> tables = tables_in(folder, false);
  if (tables.size() > kMost) {
    std::set<fs::path> stems;
    for (const fs::path& name : folder.files) {
      if (is_media(name)) stems.insert({name, name.stem()});
    }
    std::erase_if(tables, [&](const fs::path& table) { return stems.contains(table.stem()); });
  }
  if (tables.size() > kMost) tables.clear();
  std::erase_if(tables, [](const fs::path& table) { return is_test_split(table.stem().native()); });
  return tables;
}

std::string CaptionFiles::name_of(const fs::path& file) const {
  const std::string start = root_ / "";
  return printable(std::string_view(file.native()).substr(file.native().starts_with(start) ? start.size() : 0));
}

fs::path CaptionFiles::find_beside(const fs::path& clip, bool may_share_stem) {
  const fs::path folder = clip.parent_path();
  if (const auto file = finder_.find(folder, clip.filename() += ".txt")) return *file;
  if (!may_share_stem) return {};
  for (const char* ending : {".txt", ".caption"}) {
    if (const auto file = finder_.find(folder, clip.stem() += ending)) return *file;
  }
  return {};
}

fs::path CaptionFiles::find_record(const fs::path& clip, bool may_share_stem) {
  const fs::path folder = clip.parent_path();
  if (const auto file = finder_.find(folder, clip.filename() += ".json")) return *file;
  return may_share_stem ? finder_.find(folder, clip.stem() += ".json").value_or("") : "";
}

fs::path CaptionFiles::find_inside(const fs::path& folder) {
  constexpr auto kNames = std::to_array<std::string_view>({"caption.txt", "prompt.txt"});
  const std::vector<fs::path> files = find_all(finder_, folder, kNames);
  return files.empty() ? find_beside(folder / folder.filename(), false) : files[0];
}

std::string CaptionFiles::read_text(const fs::path& file, uintmax_t most_kib) {
  try {
    // Opening a pipe would wait for ever.
    if (fs::is_other(file) || fs::is_directory(file)) throw InputError("is not an ordinary file");
    if (fs::file_size(file) > most_kib * 1024) {
      throw InputError(most_kib < 1024 ? fmt::format("is over {} KiB", most_kib)
                                       : fmt::format("is over {} MiB", most_kib / 1024));
    }
    DecodedText decoded = decode_text(read_file(file), code_page_);
    if (!decoded.guessed_encoding.empty()) {
      notes.push_back(fmt::format("{} is not UTF-8; read as {}, it says: {}", name_of(file), decoded.guessed_encoding,
                                  excerpt(first_line_beyond_ascii(decoded.text), 200)));
    }
    return std::move(decoded.text);
  } catch (const InputError& error) {
    const std::string message = error.what();
    throw InputError(message.find("in doubt") == std::string::npos ? message : message + ", or set data.encoding");
  } catch (const std::system_error& error) {
    throw InputError("cannot be read: " + error.code().message());
  }
}

bool CaptionFiles::is_list_of_files(const fs::path& file) {
  storage_.check(file);
  std::string text;
  const size_t noted = notes.size();
  try {
    text = read_text(file, kMostTableKib);
  } catch (const InputError&) {
    // Reading it as a caption tells why.
    return false;
  }
  notes.resize(noted);
  std::string_view rest = trimmed(text);
  for (std::string_view line = take_line(rest).substr(0, PATH_MAX); !line.empty();) {
    const std::string_view word = line.substr(0, line.find_first_of(" \t,;|'\""));
    if (is_media(word)) return true;
    line.remove_prefix(std::min(word.size() + 1, line.size()));
  }
  return false;
}

std::string CaptionFiles::read_caption(const fs::path& file) {
  std::string caption(trimmed(read_text(file, kMostCaptionKib)));
  if (caption.empty()) throw InputError("is empty");
  if (caption.starts_with("version https://git-lfs")) throw InputError("is a Git LFS pointer; run git lfs pull");
  if (caption.starts_with("{\\rtf")) throw InputError("is rich text; save it as plain text");
  return caption;
}

std::vector<Description> CaptionFiles::read_record(const fs::path& file) {
  try {
    const CaptionTable record = parse_record(read_text(file, kMostRecordKib));
    std::vector<const TableRow*> rows;
    rows.reserve(record.rows.size());
    for (const TableRow& row : record.rows) rows.push_back(&row);
    for (const std::string& note : record.notes) {
      if (noted_of_records_.insert(note).second) notes.push_back(fmt::format("{} {}", name_of(file), note));
    }
    return describe_scenes(rows, name_of(file));
  } catch (const InputError& error) {
    throw InputError(name_of(file) + " " + error.what());
  }
}

std::pair<fs::path, fs::path> CaptionFiles::pair_up(const fs::path& file) {
  if (is_one_of(file.filename(), kCaptionLists)) {
    const std::vector<fs::path> lists = find_all(finder_, file.parent_path(), kClipLists);
    if (!lists.empty()) return {lists[0], file};
  } else if (is_one_of(file.filename(), kClipLists)) {
    const std::vector<fs::path> lists = find_all(finder_, file.parent_path(), kCaptionLists);
    if (lists.size() > 1) {
      throw InputError(fmt::format("{} could go with {} or with {}; set data.path to the one that you mean",
                                   name_of(file), name_of(lists[0]), name_of(lists[1])));
    }
    if (!lists.empty()) return {file, lists[0]};
  }
  return {file, {}};
}

Table CaptionFiles::read_table(const fs::path& file) {
  const auto blaming = [&](const fs::path& culprit, const auto& work) {
    try {
      return work();
    } catch (const InputError& error) {
      throw InputError(name_of(culprit) + " " + error.what());
    }
  };
  const auto text_of = [&](const fs::path& path) {
    storage_.check(path);
    return blaming(path, [&] { return read_text(path, kMostTableKib); });
  };
  fs::path table;
  fs::path list;
  std::tie(table, list) = pair_up(file);
  const std::string name = name_of(table);
  const std::string text = text_of(table);
  const std::string captions = list.empty() ? "" : text_of(list);
  const CaptionTable parsed =
      blaming(table, [&] { return list.empty() ? parse_table(text) : parse_lists(text, captions); });
  for (const std::string& note : parsed.notes) notes.push_back(fmt::format("{} {}", name, note));

  Table result;
  std::vector<std::string> paths;
  std::map<std::string_view, size_t> place_of_path;
  for (const TableRow& row : parsed.rows) {
    if (const std::string fault = fault_of_path(row.path); !fault.empty()) {
      result.clips.push_back({table.string() + ", " + row.place, {{.fault = "it " + fault}}});
    } else if (place_of_path.emplace(row.path, paths.size()).second) {
      paths.push_back(row.path);
    }
  }
  const std::vector<NamedFile> files =
      blaming(table, [&] { return find_named_files(paths, table.parent_path(), root_, storage_, finder_); });
  if (const auto moved = std::ranges::find(files, true, &NamedFile::is_moved); moved != files.end()) {
    notes.push_back(fmt::format("{} names folders that do not exist, so {} is taken to mean {}, and others likewise",
                                name, printable(paths[moved - files.begin()]), name_of(moved->path)));
  }
  std::map<std::string_view, std::vector<const TableRow*>> rows_of_file;
  for (const TableRow& row : parsed.rows) {
    const auto place = place_of_path.find(row.path);
    if (place != place_of_path.end()) rows_of_file[files[place->second].path.native()].push_back(&row);
  }
  for (const auto& [clip, rows] : rows_of_file) {
    std::vector<Description> scenes = describe_scenes(rows, name);
    if (!files[place_of_path.at(rows[0]->path)].is_found) {
      scenes.resize(1);
      scenes[0].fault = fmt::format("{} of {} names it, but there is no such file", rows[0]->place, name);
    }
    result.clips.push_back({std::string(clip), std::move(scenes)});
  }
  for (const std::string& other : parsed.mentioned) {
    result.mentioned.push_back((table.parent_path() / with_slashes(other)).lexically_normal());
  }
  return result;
}

}  // namespace sla2
