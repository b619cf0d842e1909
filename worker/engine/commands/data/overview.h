#pragma once

#include <filesystem>
#include <set>
#include <string>
#include <vector>

#include "job/clips/clip_list.h"
#include "worker/engine/data/survey.h"

namespace sla2::data {

/// What preparing would make of a job's clips.
struct Overview {
  ClipList list;
  /// These two have an element for each listed clip, which is empty if it is skipped.
  std::vector<Finding> findings;
  std::vector<std::filesystem::path> previews;
  /// By their index in the list.
  std::set<size_t> held_out;
  double fps = 0;

  int64_t used() const;
};

/// Decodes the clips as preparing does. It needs no model, and writes nothing but the first frames, into
/// `preview_folder` unless that is empty. Throws InputError if they could replace the user's own pictures there.
Overview look_over(const v1::Job& job, const std::filesystem::path& preview_folder);

std::string to_json(const Overview& overview);
std::string to_table(const Overview& overview);

}  // namespace sla2::data
