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
#include "job/clips/companions.h"
#include "job/clips/frame_folder.h"
#include "job/clips/input_files.h"
#include "job/clips/packed_sets.h"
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

bool describe_alike(const Description& one, const Description& other) {
  return one.scene == other.scene && say_the_same(one.captions, other.captions);
}

bool has_fault(const std::vector<Description>& scenes) {
  return std::ranges::any_of(scenes, [](const Description& scene) { return !scene.fault.empty(); });
}

bool is_folder(const fs::path& path) {
  std::error_code absent;
  return fs::is_directory(path, absent);
}

// Joins the files of a data folder with what its tables and caption files say of them.
class Lister {
 public:
  Lister(const v1::Job& job, const fs::path& root, const StorageRoots& storage)
      : root_(root), storage_(storage), captions_(root, job.data().encoding(), storage), companions_(root) {}

  void add_folders(const std::vector<Folder>& folders) {
    if (const fs::path packed = first_packed(folders); !packed.empty()) {
      captions_.notes.push_back(how_to_unpack(packed, root_));
    }
    for (const Folder& folder : folders) add_files(folder);
    for (const Folder& folder : folders) try_tables(folder, usual_tables(folder), true);
    for (const Folder& folder : folders) add_if_frames(folder);
    add_other_tables(folders);
    for (auto& [file, clip] : clips_) {
      if (!clip.has_source()) read_record(clip);
    }
    // An unreadable table is an error only where it is needed: beside caption files, metadata.json may be anything.
    for (const auto& [folder, message, is_usual] : unreadable_) {
      if (clips_.contains(folder)) continue;
      if (is_usual && lacks_captions(folder, false)) throw InputError(message);
      captions_.notes.push_back("passed over: " + message);
    }
  }

  void add_only_table(const fs::path& table) { add_table(table, captions_.read_table(table)); }

  ClipList finish(const std::string& source) {
    drop_companions();
    std::set<fs::path> with_captioned_pictures;
    for (const auto& [file, clip] : clips_) {
      if (clip.has_source() && is_picture(file)) with_captioned_pictures.insert(fs::path(file).parent_path());
    }
    ClipList list{.source = printable(source)};
    list.clips.reserve(clips_.size());
    for (auto& [file, candidate] : clips_) {
      note_work();
      ListedClip clip{.name = captions_.name_of(file), .file = file};
      if (!candidate.has_source()) {
        explain(candidate, with_captioned_pictures.contains(clip.file.parent_path()), clip);
        list.clips.push_back(std::move(clip));
        continue;
      }
      storage_.check(clip.file);
      if (candidate.scenes.empty()) {
        candidate.scenes = {read_caption(candidate.caption_file)};
        note_several_lines(candidate);
      } else {
        note_a_rival_caption(candidate);
      }
      const std::string fault = is_folder(clip.file) ? check_frames(clip) : "";
      for (Description& description : candidate.scenes) {
        ListedClip& scene = list.clips.emplace_back(clip);
        scene.captions = std::move(description.captions);
        scene.fault = fault.empty() ? description.fault : fault;
        scene.scene = description.scene;
      }
    }
    list.notes = std::move(captions_.notes);
    return list;
  }

 private:
  struct Candidate {
    std::string caption_file;
    /// The JSON file beside it, and why that gives no caption.
    std::string record_file;
    std::string record_fault;
    /// From the table or record that `described_in` names.
    std::vector<Description> scenes;
    std::string described_in;

    bool has_source() const { return !caption_file.empty() || !scenes.empty(); }
  };

  struct UnreadableTable {
    fs::path folder;
    std::string message;
    bool is_usual;
  };

  void add_files(const Folder& folder) {
    std::set<std::string> videos;
    for (const fs::path& name : folder.files) {
      if (is_video(name)) videos.insert(folded(name.stem().native()));
    }
    for (const fs::path& name : folder.files) {
      if (!is_media(name)) continue;
      const bool may_share_stem = !is_picture(name) || !videos.contains(folded(name.stem().native()));
      Candidate& clip = clips_[folder.path / name];
      clip.caption_file = captions_.find_beside(folder.path / name, may_share_stem);
      clip.record_file = captions_.find_record(folder.path / name, may_share_stem);
      claim(clip);
    }
    note_the_unreadable(folder);
  }

  void claim(const Candidate& clip) {
    for (const std::string& file : {clip.caption_file, clip.record_file}) {
      if (!file.empty()) claimed_.insert(file);
    }
  }

  // A folder that has a caption of its own, and in it nothing but pictures that have none.
  void add_if_frames(const Folder& folder) {
    if (folder.path == root_ || clips_.contains(folder.path)) return;
    int64_t pictures = 0;
    for (const fs::path& name : folder.files) {
      const auto file = clips_.find(folder.path / name);
      if (file == clips_.end()) continue;
      if (is_video(name) || file->second.has_source()) return;
      ++pictures;
    }
    Candidate clip{.caption_file = captions_.find_beside(folder.path, false),
                   .record_file = captions_.find_record(folder.path, false)};
    // Frames that were taken out of a video lie beside it, and the caption is the video's.
    if (pictures < 2 || claimed_.contains(clip.caption_file) || claimed_.contains(clip.record_file)) return;
    // images.txt lists what images/ holds, and so may images.json.
    if (clip.has_source() && captions_.is_list_of_files(clip.caption_file)) clip.caption_file.clear();
    if (!clip.has_source()) clip.caption_file = captions_.find_inside(folder.path);
    if (!clip.has_source()) read_record(clip);
    if (!clip.has_source() || (!clip.scenes.empty() && std::ranges::any_of(clip.scenes[0].captions, is_media))) return;
    claim(clip);
    clips_.emplace(folder.path, std::move(clip));
    drop_frames_of(folder.path);
  }

  void drop_frames_of(const fs::path& folder) {
    const std::string start = folder / "";
    for (auto clip = clips_.lower_bound(start); clip != clips_.end() && clip->first.starts_with(start);) {
      const bool is_frame = is_picture(clip->first) && clip->first.find('/', start.size()) == std::string::npos;
      clip = is_frame && !clip->second.has_source() ? clips_.erase(clip) : std::next(clip);
    }
  }

  // Returns the folder's fault, if it has one.
  std::string check_frames(const ListedClip& clip) {
    std::vector<fs::path> frames;
    try {
      frames = frames_in(clip.file);
    } catch (const InputError& error) {
      return std::string("it ") + error.what();
    }
    for (const fs::path& frame : frames) storage_.check(frame);
    note_once("frames", clip.name + " is a folder of frames; in such a clip, each picture is one frame at data.fps");
    return "";
  }

  void add_table(const fs::path& path, Table table) {
    const std::string name = captions_.name_of(path);
    tables_.emplace(path.parent_path(), name);
    for (const fs::path& file : table.mentioned) companions_.add_mentioned(file);
    for (TableClip& entry : table.clips) {
      storage_.check(entry.file);
      Candidate& clip = clips_[entry.file];
      if (clip.scenes.empty() || has_fault(clip.scenes)) {
        clip.described_in = name;
        clip.scenes = std::move(entry.scenes);
        if (!has_fault(clip.scenes)) drop_frames_of(entry.file);
      } else if (!has_fault(entry.scenes) && !std::ranges::equal(clip.scenes, entry.scenes, describe_alike)) {
        throw InputError(fmt::format("{} and {} give {} different captions; set data.path to the table that you mean",
                                     clip.described_in, name, captions_.name_of(entry.file)));
      }
    }
  }

  void try_tables(const Folder& folder, const std::vector<fs::path>& tables, bool is_usual) {
    for (const fs::path& path : tables) {
      Table table;
      try {
        table = captions_.read_table(path);
      } catch (const InputError& error) {
        if (is_usual || !claimed_.contains(path)) unreadable_.push_back({folder.path, error.what(), is_usual});
        continue;
      }
      // The record of one clip may name what that was made from.
      if (!is_usual && claimed_.contains(path) && table.clips.size() == 1) continue;
      if (!is_usual) captions_.notes.push_back("captions are taken from " + captions_.name_of(path));
      add_table(path, std::move(table));
    }
  }

  void add_other_tables(const std::vector<Folder>& folders) {
    const bool root_lacks = lacks_captions(root_, true) || lacks_captions(root_, true, true);
    for (const Folder& folder : folders) {
      const std::vector<fs::path> tables = other_tables(folder);
      if (tables.empty() || tables_.contains(folder.path) || clips_.contains(folder.path)) continue;
      if (lacks_captions(folder.path, root_lacks) || lacks_captions(folder.path, root_lacks, true))
        try_tables(folder, tables, false);
    }
  }

  void read_record(Candidate& clip) {
    if (clip.record_file.empty()) return;
    storage_.check(clip.record_file);
    clip.described_in = captions_.name_of(clip.record_file);
    try {
      clip.scenes = captions_.read_record(clip.record_file);
      if (clip.scenes.empty()) clip.record_fault = clip.described_in + " has no key such as caption or prompt";
    } catch (const InputError& error) {
      clip.record_fault = error.what();
    }
  }

  void drop_companions() {
    for (const auto& [file, clip] : clips_) companions_.add_clip(file, clip.has_source());
    std::string example;
    const size_t count = std::erase_if(clips_, [&](const auto& clip) {
      const bool is_one = !clip.second.has_source() && companions_.includes(clip.first);
      if (is_one && example.empty()) example = captions_.name_of(clip.first);
      return is_one;
    });
    if (count == 0) return;
    captions_.notes.push_back(
        fmt::format("passed over as masks, thumbnails or the like, since they have no caption: {} and {} more", example,
                    count - 1));
  }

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
      if (std::ranges::any_of(names, is_media) || is_media(stem) || std::ranges::any_of(names, is_packed)) continue;
      const auto is_caption = [](const fs::path& name) { return lower_case(name.extension()) == ".txt"; };
      const bool has_caption = std::ranges::any_of(names, is_caption);
      for (const fs::path& name : names | std::views::filter(std::not_fn(is_caption))) {
        std::error_code absent;
        if ((has_caption && !is_folder(folder.path / stem)) || !fs::exists(folder.path / name, absent))
          unknown.push_back(folder.path / name);
      }
    }
    if (unknown.empty()) return;
    captions_.notes.push_back(
        fmt::format("passed over as broken links, or as no known kind of clip: {} and {} more there",
                    captions_.name_of(unknown[0]), unknown.size() - 1));
  }

  void note_once(const std::string& topic, std::string note) {
    if (noted_.insert(topic).second) captions_.notes.push_back(std::move(note));
  }

  void note_a_rival_caption(const Candidate& candidate) {
    const std::string topic = "overruling " + candidate.described_in;
    if (candidate.caption_file.empty() || noted_.contains(topic)) return;
    const Description rival = read_caption(candidate.caption_file);
    if (!rival.fault.empty() || say_the_same(rival.captions, candidate.scenes[0].captions)) return;
    note_once(topic, fmt::format("{} overrules caption files that differ from it, such as {}", candidate.described_in,
                                 captions_.name_of(candidate.caption_file)));
  }

  // Other trainers take the first line, or one at random.
  void note_several_lines(const Candidate& candidate) {
    const std::vector<std::string>& captions = candidate.scenes[0].captions;
    if (captions.empty() || captions[0].find('\n') == std::string::npos) return;
    note_once("lines", captions_.name_of(candidate.caption_file) +
                           " has several lines; all the lines of a caption file are one caption");
  }

  Description read_caption(const fs::path& file) {
    storage_.check(file);
    try {
      return {.captions = {captions_.read_caption(file)}};
    } catch (const InputError& error) {
      return {.fault = std::string("its caption ") + error.what()};
    }
  }

  void explain(const Candidate& candidate, bool neighbours_have_captions, ListedClip& clip) const {
    clip.is_aside = true;
    for (fs::path folder = clip.file; folder != root_ && folder.has_relative_path();) {
      folder = folder.parent_path();
      if (!tables_.contains(folder)) continue;
      clip.fault = fmt::format("it has no caption, and {} does not list it", tables_.at(folder));
      return;
    }
    clip.fault = "it has no caption; write one in " + printable(clip.file.stem().string()) + ".txt";
    if (!candidate.record_fault.empty()) clip.fault = "it has no caption: " + candidate.record_fault;
    clip.is_aside = is_picture(clip.file) && !neighbours_have_captions;
  }

  fs::path root_;
  const StorageRoots& storage_;
  CaptionFiles captions_;
  Companions companions_;
  /// By absolute path.
  std::map<std::string, Candidate> clips_;
  /// For each folder with a table, that table's name.
  std::map<fs::path, std::string> tables_;
  std::vector<UnreadableTable> unreadable_;
  /// The caption files and records that lie beside a clip.
  std::set<std::string> claimed_;
  /// The topics of notes that are made only once.
  std::set<std::string> noted_;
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
  if (is_table && is_packed(path)) {
    throw InputError("give a folder: " + how_to_unpack(path, path.parent_path()));
  }
  Lister lister(job, is_table ? path.parent_path() : path, storage);
  if (is_table) {
    lister.add_only_table(path);
  } else {
    lister.add_folders(walk_folders(path, {job.data().cache(), job.output()}, storage));
  }
  return lister.finish(job.data().path());
}

}  // namespace sla2
