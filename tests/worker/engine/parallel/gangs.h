#pragma once

#include <functional>

#include "worker/engine/parallel/communicator.h"

namespace sla2::parallel {

/// Runs `body` on every rank of each gang at hand: under mpirun its processes, and otherwise a single rank and then
/// Gloo gangs of 2, 3 and 4 threads.
void on_each_gang(const std::function<void(Communicator&)>& body);

}  // namespace sla2::parallel
