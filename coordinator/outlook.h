#pragma once

#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

/// Fills in what follows from the ranks' paces: the job's time left, and each gang's slow rank.
void add_outlook(v1::JobStatus& job);

}  // namespace sla2::coordinator
