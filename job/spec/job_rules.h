#pragma once

#include "job/spec/faults.h"
#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Fills in a job's defaults and checks it: each key against its rule in the schema, then the keys against each other.
/// Throws all that `faults` holds by then.
void apply_rules(v1::Job& job, Faults& faults);

/// Resolves a variant, and adds it to its resolved job.
void add_variant(v1::Job& job, v1::Job variant, Faults& faults);

}  // namespace sla2
