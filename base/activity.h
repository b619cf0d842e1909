#pragma once

#include <atomic>
#include <cstdint>

namespace sla2 {

/// Counts this process's small pieces of work. A gang whose counts all stand still for long is taken to hang.
inline std::atomic<uint64_t> work_done = 0;

/// For each round of a loop that can run for minutes, such as over blocks, tensors or frames. Never for a wait.
inline void note_work() { work_done.fetch_add(1, std::memory_order_relaxed); }

}  // namespace sla2
