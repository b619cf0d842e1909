#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "base/storage_roots.h"
#include "job/clips/scene.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

struct ListedClip {
  /// Its path from the data folder, made printable. The scenes of one video share it.
  std::string name;
  /// A video, a picture or a folder of frames.
  std::filesystem::path file;
  /// Trimmed UTF-8, all different. There is at least one unless the clip has a fault.
  std::vector<std::string> captions;
  /// Why it cannot be used. Empty if nothing is known against it.
  std::string fault;
  /// It seems never to have been meant for training, as what a table leaves out is not, so its fault does not count
  /// against the job.
  bool is_aside = false;
  /// Of a prompt, whose file is its picture, if any: the clips that the base model samples for it.
  int64_t to_sample = 0;
  Scene scene;
};

struct ClipList {
  /// The job's data.path or data.prompts.
  std::string source;
  /// Sorted by path, and then by start.
  std::vector<ListedClip> clips;
  /// Guesses and choices that the user should know of.
  std::vector<std::string> notes;

  /// Why a job cannot go on with these clips. Empty if it can.
  std::string refusal() const;
};

/// The videos and pictures of a resolved job, with their captions, in any layout of docs/data.md. No clip is opened.
/// Throws InputError if a folder or a needed table cannot be read, or if a file lies outside the storage.
ClipList find_clips(const v1::Job& job, const StorageRoots& storage = {});

}  // namespace sla2
