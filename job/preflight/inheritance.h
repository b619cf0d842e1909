#pragma once

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Fills in the defaults that come from the base model's files, and calibration's from fine-tuning. A job that has
/// begun takes them from its output folder instead, and so stays what it was. What cannot be read is left for
/// check_inputs().
void inherit(v1::Job& job);

}  // namespace sla2
