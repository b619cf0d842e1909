#pragma once

#include <fmt/core.h>

#include <filesystem>

#include "common/error.h"
#include "sla2/v1/job.pb.h"

namespace sla2::cli {

/// The file that `sla2 run` locks. No coordinator knows of such a run, so the lock is all that shows it.
inline std::filesystem::path run_lock(const v1::Job& job) { return std::filesystem::path(job.output()) / ".run.lock"; }

[[noreturn]] inline void refuse_locked_output(const v1::Job& job) {
  throw InputError(fmt::format("the output folder {} is in use by an `sla2 run` that has not ended", job.output()));
}

}  // namespace sla2::cli
