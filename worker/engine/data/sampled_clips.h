#pragma once

#include <functional>
#include <string>

#include "base/storage_roots.h"
#include "model/wan/sampler.h"
#include "sla2/v1/job.pb.h"
#include "worker/engine/data/gang.h"
#include "worker/engine/data/holdout.h"

namespace sla2::data {

/// The model that samples a job's clips.
struct ClipMaker {
  /// Of its weights. Only the leader needs it.
  std::string digest;
  /// Not called until a rank has a clip to sample. Without it the clips are only listed, for their captions.
  model::Experts experts;
  at::Device device;
  /// The features of the job's negative prompt.
  at::Tensor negative;
};

/// As prepare(), for a job with data.prompts: samples into data.cache whichever clips are not there yet. A clip's noise
/// follows from the seed and its prompt alone, so prompts may come and go, and any number of ranks gives the same
/// clips.
Manifest sample_clips(const v1::Job& job, const Gang& gang, const ClipMaker& maker, const StorageRoots& storage,
                      const Split& earlier);

}  // namespace sla2::data
