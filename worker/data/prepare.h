#pragma once

#include <functional>

#include "sla2/v1/job.pb.h"
#include "worker/data/manifest.h"

namespace sla2::data {

/// Encodes into data.cache whichever clips and captions of a resolved job are not there yet, and holds some clips out.
/// `progress` is called after each file, and may throw to stop: what has been encoded stays in the cache.
/// An InputError if most files are unusable, or if none is left to train on.
Manifest prepare(const v1::Job& job, const std::function<void(int done, int total)>& progress);

}  // namespace sla2::data
