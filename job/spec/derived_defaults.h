#pragma once

#include "sla2/v1/job.pb.h"

// The defaults that depend on other keys.
namespace sla2 {

/// Those that take the place of a field's own fallback, and so come before it.
void derive_early_defaults(v1::Job& job);

/// The others, for a valid job.
void derive_defaults(v1::Job& job);

}  // namespace sla2
