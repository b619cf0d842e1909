#pragma once

#include <optional>
#include <string>

#include "kernels/norms/fused.h"

namespace sla2::kernels::fused {

/// Runs a small problem through each kernel and through stock ATen, and says where they differ, if they do.
std::optional<std::string> find_mismatch(const SharedKernels& kernels);

}  // namespace sla2::kernels::fused
