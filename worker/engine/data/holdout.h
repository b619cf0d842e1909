#pragma once

#include <filesystem>
#include <functional>
#include <set>
#include <string>
#include <vector>

#include "job/clips/clip_list.h"
#include "worker/engine/data/manifest.h"
#include "worker/engine/data/survey.h"

namespace sla2::data {

/// The side of the split that each clip has had in a job. A clip is known by its name and by the keys of its latents,
/// so that one which is edited, renamed or taken away for a while keeps its side.
struct Split {
  std::set<std::string> trained;
  std::set<std::string> held_out;

  void add(const Manifest& manifest);
  /// Adds what the preparing that had this folder has decided. Throws NewerFormat; the log names a damaged file.
  void add_stored(const std::filesystem::path& folder);
  /// The contents of split.json.
  std::string to_json() const;
};

/// The keys of a clip's latents, by its index in the list.
using LatentKeys = std::function<std::vector<std::string>(size_t clip)>;

/// The usable clips that a job never trains on, by their index in the list. Those that `earlier` knows stay where they
/// were. The others join their copies and the other scenes of their video, or else bring the held-out clips as near to
/// the job's share as they can. `findings` has one for each clip, or is empty. Throws InputError if a side is left
/// empty.
std::set<size_t> choose_held_out(const ClipList& list, const v1::Job& job, const Split& earlier = {},
                                 const std::vector<Finding>& findings = {}, const LatentKeys& keys = {});

}  // namespace sla2::data
