#pragma once

#include <c10/core/Device.h>

#include <chrono>
#include <vector>

#include "worker/engine/commands/selftest/check.h"

namespace sla2::selftest {

/// Runs each collective that training uses, with a rank on each device, and times an all-reduce. Ranks that have not
/// finished by the deadline fail the check and are left running, since NCCL cannot be stopped safely.
Check check_collectives(const std::vector<c10::Device>& devices, std::chrono::duration<double> deadline);

}  // namespace sla2::selftest
