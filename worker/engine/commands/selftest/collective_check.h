#pragma once

#include <string>

#include "worker/engine/parallel/communicator.h"

namespace sla2::selftest {

/// Runs each collective that training uses, and times an all-reduce of so many numbers. Returns what it measured, or
/// throws.
std::string check_collectives(parallel::Communicator& ranks, at::Device device, int64_t timed_numbers);

}  // namespace sla2::selftest
