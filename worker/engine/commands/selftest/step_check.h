#pragma once

#include <string>

#include "worker/engine/parallel/communicator.h"

namespace sla2::selftest {

/// Trains a tiny sparse model for two steps, sharded over `ranks`, and compares that with the same steps on this rank
/// alone. Returns what it measured, or throws.
std::string check_steps(parallel::Communicator& ranks, at::Device device);

}  // namespace sla2::selftest
