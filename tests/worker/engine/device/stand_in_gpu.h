#pragma once

#include <c10/core/Device.h>

namespace sla2::testing {

/// A device that is not the CPU to LibTorch, but computes with the CPU's kernels. Like a GPU, it refuses an operation
/// whose tensors are on two devices; unlike the meta device, it has values, so whole stages can run on it.
c10::Device stand_in_gpu();

/// The operations that have run on it.
int64_t stand_in_operations();

}  // namespace sla2::testing
