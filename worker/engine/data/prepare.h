#pragma once

#include <c10/core/Device.h>

#include "base/storage_roots.h"
#include "sla2/v1/job.pb.h"
#include "worker/engine/data/gang.h"
#include "worker/engine/data/holdout.h"
#include "worker/engine/data/manifest.h"

namespace sla2::data {

/// Checks every clip of a resolved job, then encodes into data.cache whatever is not there yet, and holds some clips
/// out, leaving those of the `earlier` split on their sides. All ranks call it together, and the leader alone gets a
/// result.
///
/// Throws InputError, before anything is encoded, if most clips are unusable or fewer than two are left. Throws
/// Interrupted on a request to stop. However it ends, what has been encoded stays in the cache.
Manifest prepare(const v1::Job& job, const Gang& gang = {}, c10::Device device = c10::kCPU,
                 const StorageRoots& storage = {}, const Split& earlier = {});

}  // namespace sla2::data
