#include "job/clips/caption_files.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <climits>
#include <map>
#include <span>
#include <system_error>
#include <tuple>

#include "base/error.h"
#include "base/files.h"
#include "base/text.h"
#include "job/clips/caption_table.h"
#include "job/clips/table_paths.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;
using Names = std::span<const std::string_view>;

constexpr uintmax_t kMostCaptionKib = 64;
constexpr uintmax_t kMostTableKib = 512 * 1024;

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

bool is_a_path(const std::string& text) {
  return !text.empty() && text.size() < PATH_MAX && text.find('\0') == std::string::npos;
}

// `where` is the row's place and its table.
void add_row(TableRow& row, bool is_found, const std::string& where, TableClip& clip) {
  for (std::string& caption : row.captions) {
    if (caption.size() > kMostCaptionKib * 1024) {
      row.fault = fmt::format("has a caption of over {} KiB", kMostCaptionKib);
    } else if (std::ranges::count(clip.captions, caption) == 0) {
      clip.captions.push_back(std::move(caption));
    }
  }
  if (!is_found) {
    clip.fault = where + " names it, but there is no such file";
  } else if (!row.fault.empty()) {
    clip.fault = where + " " + row.fault;
  }
}

}  // namespace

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
  if (tables.size() > kMost) tables.clear();
  std::erase_if(tables, [](const fs::path& table) { return is_one_of(table.stem(), kTestStems); });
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

std::string CaptionFiles::read_caption(const fs::path& file) {
  std::string caption(trimmed(read_text(file, kMostCaptionKib)));
  if (caption.empty()) throw InputError("is empty");
  if (caption.starts_with("version https://git-lfs")) throw InputError("is a Git LFS pointer; run git lfs pull");
  if (caption.starts_with("{\\rtf")) throw InputError("is rich text; save it as plain text");
  return caption;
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

std::vector<TableClip> CaptionFiles::read_table(const fs::path& file) {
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
  CaptionTable parsed = blaming(table, [&] { return list.empty() ? parse_table(text) : parse_lists(text, captions); });
  for (const std::string& note : parsed.notes) notes.push_back(fmt::format("{} {}", name, note));

  std::vector<std::string> paths;
  for (const TableRow& row : parsed.rows) {
    if (is_a_path(row.path)) paths.push_back(row.path);
  }
  const std::vector<NamedFile> files =
      blaming(table, [&] { return find_named_files(paths, table.parent_path(), root_, storage_, finder_); });
  if (const auto moved = std::ranges::find(files, true, &NamedFile::is_moved); moved != files.end()) {
    notes.push_back(fmt::format("{} names folders that do not exist, so {} is taken to mean {}, and others likewise",
                                name, printable(paths[moved - files.begin()]), name_of(moved->path)));
  }
  std::vector<TableClip> clips;
  std::map<std::string, size_t> positions;
  std::vector<std::string> first_places;
  auto named = files.begin();
  for (TableRow& row : parsed.rows) {
    const std::string where = row.place + " of " + name;
    if (!is_a_path(row.path)) {
      clips.push_back({.file = table.string() + ", " + row.place, .fault = "it names no clip"});
    } else {
      const size_t position = positions.try_emplace(named->path, clips.size()).first->second;
      if (position == clips.size()) clips.push_back({.file = named->path});
      add_row(row, (named++)->is_found, where, clips[position]);
    }
    first_places.resize(clips.size(), where);
  }
  for (size_t i = 0; i < clips.size(); ++i) {
    if (clips[i].captions.empty() && clips[i].fault.empty()) clips[i].fault = first_places[i] + " has an empty caption";
  }
  return clips;
}

}  // namespace sla2
