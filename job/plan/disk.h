#pragma once

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// The most that a resolved job and its variants have on disk at once, in GiB.
struct DiskEstimate {
  /// Those that are kept, and the one that is being written.
  double checkpoints = 0;
  /// With copies of the text encoder and the VAE, which on the base's own file system take no room.
  double models = 0;
  double cache = 0;

  double total() const { return checkpoints + models + cache; }
};

DiskEstimate estimate_disk(const v1::Job& job);

}  // namespace sla2
