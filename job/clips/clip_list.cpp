#include "job/clips/clip_list.h"

#include <fmt/core.h>

#include <algorithm>
#include <functional>
#include <map>
#include <ranges>
#include <set>

#include "base/activity.h"
#include "base/error.h"
#include "base/text.h"
#include "job/clips/caption_files.h"
#include "job/clips/input_files.h"
#include "job/clips/prompt_list.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// The same words, however they are spaced: a list has no room for a caption's line breaks.
bool say_the_same(const std::vector<std::string>& some, const std::vector<std::string>& others) {
  const auto letters = [](std::string text) {
    std::erase_if(text, [](unsigned char c) { return c <= ' '; });
    return text;
  };
  return std::ranges::equal(some, others, {}, letters, letters);
}

// Joins the files of a data folder with what its tables and caption files say of them.
class Lister {
 public:
  Lister(const v1::Job& job, const fs::path& root, const StorageRoots& storage)
      : root_(root), storage_(storage), captions_(root, job.data().encoding(), storage) {}

  void add_files(const Folder& folder) {
    std::map<std::string, fs::path> videos;
    for (const fs::path& name : folder.files) {
      if (is_video(name)) videos.emplace(folded(name.stem().native()), name);
    }
    for (const fs::path& name : folder.files) {
      if (!is_media(name)) continue;
      Candidate& clip = clips_[folder.path / name];
      const auto twin = is_picture(name) ? videos.find(folded(name.stem().native())) : videos.end();
      if (twin != videos.end()) clip.thumbnail_of = twin->second;
      clip.caption_file = captions_.find_beside(folder.path / name, /*may_share_stem=*/twin == videos.end());
    }
    note_the_unreadable(folder);
  }

  void add_table(const fs::path& table, std::vector<TableClip> listed) {
    tables_.emplace(table.parent_path(), captions_.name_of(table));
    for (TableClip& entry : listed) {
      storage_.check(entry.file);
      Candidate& clip = clips_[entry.file];
      if (clip.table.empty() || !clip.listed.fault.empty()) {
        clip.table = captions_.name_of(table);
        clip.listed = std::move(entry);
      } else if (entry.fault.empty() && !say_the_same(clip.listed.captions, entry.captions)) {
        throw InputError(fmt::format("{} and {} give {} different captions; set data.path to the table that you mean",
                                     clip.table, captions_.name_of(table), captions_.name_of(entry.file)));
      }
    }
  }

  // An unreadable table is an error only where it is needed: beside caption files, metadata.json may be anything.
  void add_tables(const std::vector<Folder>& folders) {
    std::vector<std::pair<fs::path, std::string>> unreadable;
    const auto try_tables = [&](const Folder& folder, const std::vector<fs::path>& tables, bool is_usual) {
      for (const fs::path& table : tables) {
        std::vector<TableClip> listed;
        try {
          listed = captions_.read_table(table);
        } catch (const InputError& error) {
          unreadable.emplace_back(is_usual ? folder.path : "", error.what());
          continue;
        }
        if (!is_usual) captions_.notes.push_back("captions are taken from " + captions_.name_of(table));
        add_table(table, std::move(listed));
      }
    };
    for (const Folder& folder : folders) try_tables(folder, usual_tables(folder), true);
    const bool root_lacks = lacks_captions(root_, true) || lacks_captions(root_, true, true);
    for (const Folder& folder : folders) {
      const std::vector<fs::path> tables = other_tables(folder);
      if (tables.empty() || tables_.contains(folder.path)) continue;
      if (lacks_captions(folder.path, root_lacks) || lacks_captions(folder.path, root_lacks, true))
        try_tables(folder, tables, false);
    }
    for (const auto& [folder, message] : unreadable) {
      if (!folder.empty() && lacks_captions(folder, false)) throw InputError(message);
      captions_.notes.push_back("passed over: " + message);
    }
  }

  void add_only_table(const fs::path& table) { add_table(table, captions_.read_table(table)); }

  ClipList finish(const std::string& source) {
    std::set<fs::path> with_captioned_pictures;
    for (const auto& [file, clip] : clips_) {
      if (clip.has_source() && is_picture(file)) with_captioned_pictures.insert(fs::path(file).parent_path());
    }
    ClipList list{.source = printable(source)};
    list.clips.reserve(clips_.size());
    for (auto& [file, candidate] : clips_) {
      note_work();
      ListedClip& clip = list.clips.emplace_back(ListedClip{.name = captions_.name_of(file), .file = file});
      if (!candidate.table.empty()) {
        note_a_rival_caption(candidate);
        clip.captions = std::move(candidate.listed.captions);
        clip.fault = std::move(candidate.listed.fault);
      } else if (!candidate.caption_file.empty()) {
        storage_.check(clip.file);
        storage_.check(candidate.caption_file);
        read_caption(candidate.caption_file, clip);
      } else {
        explain(candidate, with_captioned_pictures.contains(clip.file.parent_path()), clip);
      }
    }
    list.notes = std::move(captions_.notes);
    return list;
  }

 private:
  struct Candidate {
    std::string caption_file;
    /// The name of the table that `listed` comes from.
    std::string table;
    TableClip listed;
    std::string thumbnail_of;

    bool has_source() const { return !caption_file.empty() || !table.empty(); }
  };

  // Whether most videos in and below the folder have no caption; or else most pictures; or else `otherwise`.
  bool lacks_captions(const fs::path& folder, bool otherwise, bool pictures_first = false) const {
    const std::string start = folder / "";
    std::map<bool, int64_t> lack_by_kind;
    for (auto clip = clips_.lower_bound(start); clip != clips_.end() && clip->first.starts_with(start); ++clip) {
      lack_by_kind[is_picture(clip->first) != pictures_first] += clip->second.has_source() ? -1 : 1;
    }
    return lack_by_kind.empty() ? otherwise : lack_by_kind.begin()->second > 0;
  }

  // What may be clips, yet will be in no list.
  void note_the_unreadable(const Folder& folder) {
    std::map<fs::path, std::vector<fs::path>> by_stem;
    for (const fs::path& name : folder.files) by_stem[name.stem()].push_back(name);
    std::vector<fs::path> unknown;
    for (const auto& [stem, names] : by_stem) {
      if (std::ranges::any_of(names, is_media) || is_media(stem)) continue;
      const auto is_caption = [](const fs::path& name) { return lower_case(name.extension()) == ".txt"; };
      const bool has_caption = std::ranges::any_of(names, is_caption);
      for (const fs::path& name : names | std::views::filter(std::not_fn(is_caption))) {
        std::error_code absent;
        if (has_caption || !fs::exists(folder.path / name, absent)) unknown.push_back(folder.path / name);
      }
    }
    if (unknown.empty()) return;
    captions_.notes.push_back(
        fmt::format("passed over as broken links, or as no known kind of clip: {} and {} more there",
                    captions_.name_of(unknown[0]), unknown.size() - 1));
  }

  void note_a_rival_caption(const Candidate& candidate) {
    if (candidate.caption_file.empty() || overruling_.contains(candidate.table)) return;
    storage_.check(candidate.caption_file);
    ListedClip rival;
    read_caption(candidate.caption_file, rival);
    if (!rival.fault.empty() || say_the_same(rival.captions, candidate.listed.captions)) return;
    overruling_.insert(candidate.table);
    captions_.notes.push_back(fmt::format("{} overrules caption files that differ from it, such as {}", candidate.table,
                                          captions_.name_of(candidate.caption_file)));
  }

  void read_caption(const fs::path& file, ListedClip& clip) {
    try {
      clip.captions = {captions_.read_caption(file)};
    } catch (const InputError& error) {
      clip.fault = std::string("its caption ") + error.what();
    }
  }

  void explain(const Candidate& candidate, bool neighbours_have_captions, ListedClip& clip) const {
    clip.is_aside = true;
    if (!candidate.thumbnail_of.empty()) {
      clip.fault = "it is taken for a thumbnail of " + printable(candidate.thumbnail_of);
      return;
    }
    for (fs::path folder = clip.file; folder != root_ && folder.has_relative_path();) {
      folder = folder.parent_path();
      if (!tables_.contains(folder)) continue;
      clip.fault = fmt::format("it has no caption, and {} does not list it", tables_.at(folder));
      return;
    }
    clip.fault = "it has no caption; write one in " + printable(clip.file.stem().string()) + ".txt";
    clip.is_aside = is_picture(clip.file) && !neighbours_have_captions;
  }

  fs::path root_;
  const StorageRoots& storage_;
  CaptionFiles captions_;
  /// By absolute path.
  std::map<std::string, Candidate> clips_;
  /// For each folder with a table, that table's name.
  std::map<fs::path, std::string> tables_;
  /// The tables that have been noted to differ from a caption file.
  std::set<std::string> overruling_;
};

}  // namespace

std::string ClipList::refusal() const {
  constexpr int kExamples = 5;
  const int64_t meant = std::ranges::count(clips, false, &ListedClip::is_aside);
  const int64_t usable = std::ranges::count(clips, std::string(), &ListedClip::fault);
  std::string message;
  if (2 * usable < meant) {
    message = fmt::format("most of the {} clips in {} are unusable, such as:", meant, source);
  } else if (usable < 2) {
    message = fmt::format("{} holds {} that can be used; a job needs one to train on and one to hold out", source,
                          usable == 0 ? "no clips (.mp4, .mkv, .mov, .png and the like)" : "just one of the clips");
  } else {
    return message;
  }
  const auto is_example = [&](const ListedClip& clip) {
    return !clip.fault.empty() && (!clip.is_aside || usable == meant);
  };
  for (const ListedClip& clip : clips | std::views::filter(is_example) | std::views::take(kExamples)) {
    message += "\n  " + clip.name + ": " + clip.fault;
  }
  for (const std::string& note : notes | std::views::take(kExamples)) message += "\n  " + note;
  return message;
}

ClipList find_clips(const v1::Job& job, const StorageRoots& storage) {
  if (job.data().has_encoding()) check_code_page(job.data().encoding());
  if (job.data().has_prompts()) return list_prompts(job, storage);
  fs::path path = fs::path(job.data().path()).lexically_normal();
  if (!path.has_filename()) path = path.parent_path();
  storage.check(path);
  std::error_code absent;
  const bool is_table = fs::is_regular_file(path, absent);
  if (is_table && is_media(path)) throw InputError(printable(path.string()) + " is one clip; give its folder");
  Lister lister(job, is_table ? path.parent_path() : path, storage);
  if (is_table) {
    lister.add_only_table(path);
  } else {
    const std::vector<Folder> folders = walk_folders(path, {job.data().cache(), job.output()}, storage);
    for (const Folder& folder : folders) lister.add_files(folder);
    lister.add_tables(folders);
  }
  return lister.finish(job.data().path());
}

}  // namespace sla2
