#pragma once

#include "job/output/artifacts.h"

namespace sla2 {

/// Fills in the defaults that come from elsewhere: from the base model's files, from the jobs that this one goes on
/// from, and calibration's from fine-tuning. Training that the output folder holds, and that the job will keep, keeps
/// the defaults that it began with. What cannot be read is left for check_inputs().
void inherit(v1::Job& job, const Artifacts& artifacts, const v1::Rerun& rerun, bool is_variant);

}  // namespace sla2
