#pragma once

#include <string>
#include <vector>

#include "job/clips/clip_list.h"
#include "worker/engine/data/cache_index.h"
#include "worker/engine/data/clip.h"
#include "worker/engine/data/gang.h"

namespace sla2::data {

/// What reading a usable clip showed.
struct Finding {
  /// The file's stamp before it was read.
  std::string stamp;
  /// Of its contents.
  std::string digest;
  ClipPlan plan;
};

/// Throws Unusable if the file cannot be read.
std::string digest_clip(const std::filesystem::path& file);

v1::ClipFinding to_message(const Finding& finding);
Finding from_message(const v1::ClipFinding& message);

/// Reads each clip that has no fault yet and that the index does not know, and records the faults that it finds.
/// Gives the leader a finding for each clip of its list; the other ranks have an empty list and no index.
/// Throws InputError as soon as the list is sure to be refused.
std::vector<Finding> survey(const Gang& gang, int threads, const Sampling& sampling, ClipList& list, CacheIndex* index);

}  // namespace sla2::data
