#pragma once

#include <string>

#include "sla2/v1/events.pb.h"

// A TensorBoard event file is its header and then a record for each step. Times are seconds since 1970.
namespace sla2 {

/// It tells loaders to forget what earlier files have from `first_step` on.
std::string tensorboard_header(int64_t first_step, double time);
std::string tensorboard_record(const v1::Step& step, double time);

}  // namespace sla2
