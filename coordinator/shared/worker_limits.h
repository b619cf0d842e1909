#pragma once

#include <cstddef>

namespace sla2 {

/// Of one worker.
inline constexpr int kMostSlots = 4096;

/// Of a worker's name or host.
inline constexpr size_t kMostNameBytes = 253;

}  // namespace sla2
