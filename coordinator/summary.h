#pragma once

#include "base/clock.h"
#include "sla2/v1/service.pb.h"

namespace sla2::coordinator {

/// A job as it stands in a list.
v1::JobSummary summarize(const v1::JobStatus& job, Time now);

v1::RankId id_of(const v1::JobStatus& job, const v1::TaskStatus& task, int rank);

}  // namespace sla2::coordinator
