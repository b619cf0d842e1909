#pragma once

#include "worker/engine/task/stage.h"

namespace sla2::engine {

/// Runs one rank of an attempt: resumes the task, or returns at once if its earlier result stands.
/// Without `ranks`, the gang meets through the output folder.
void run_task(const Stages& stages, const v1::Assignment& assignment, const Supervisor& supervisor, at::Device device,
              parallel::Communicator* ranks = nullptr);

}  // namespace sla2::engine
