#pragma once

#include <vector>

#include "kernels/backend.h"
#include "worker/engine/commands/selftest/check.h"

namespace sla2::selftest {

/// Compares a back end with the float64 definition on short heads, in all modes. Then, on heads of `long_tokens`,
/// compares it with composed and with itself: a race shows only when the device is full.
std::vector<Check> check_backend(const kernels::Backend& backend, at::Device device, int64_t long_tokens);

/// Checks the back end that the operator chooses on `device`, and the operator as PyTorch calls it. Throws if a GPU
/// cannot be opened. Unless `small`, a GPU's heads are as long as Wan's.
std::vector<Check> check_operator(at::Device device, bool small);

}  // namespace sla2::selftest
