#pragma once

#include <set>
#include <string>

#include "base/storage_roots.h"
#include "job/spec/faults.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Throws InputError for what is wrong with a resolved job's files and folders, as far as that shows without decoding
/// a clip or loading a weight. `faults` may know the places of the keys. Returns the doubts about its base model.
std::set<std::string> check_inputs(const v1::Job& job, Faults faults = {}, const StorageRoots& storage = {});

}  // namespace sla2
