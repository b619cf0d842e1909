#pragma once

#include <map>
#include <mutex>
#include <string>
#include <utility>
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

  /// All in the clip that its pixels depend on.
  std::string identity() const { return digest + plan.corrections; }
};

/// As stamp_of() and digest_file(), but a clip may be a folder of frames. The second throws Unusable.
std::string stamp_of_clip(const std::filesystem::path& clip);
std::string digest_clip(const std::filesystem::path& clip);

/// Reads clips, on any number of threads, and digests a video once for all its scenes.
class Examiner {
 public:
  explicit Examiner(Sampling sampling) : sampling_(std::move(sampling)) {}

  /// Throws Unusable.
  Finding examine(const std::filesystem::path& clip, const Scene& scene = {});

 private:
  Sampling sampling_;
  std::mutex mutex_;
  /// By path and stamp.
  std::map<std::string, std::string> digests_;
};

v1::ClipFinding to_message(const Finding& finding);
Finding from_message(const v1::ClipFinding& message);

/// Reads each clip that has no fault yet and that the index does not know, and records the faults that it finds.
/// Gives the leader a finding for each clip of its list; the other ranks have an empty list and no index.
/// Throws InputError as soon as the list is sure to be refused.
std::vector<Finding> survey(const Gang& gang, int threads, const Sampling& sampling, ClipList& list, CacheIndex* index);

}  // namespace sla2::data
