#pragma once

#include <c10/core/Device.h>

#include <cstdint>
#include <functional>

// How long this process has waited for other ranks, and whether it does now. That tells the slow or hung rank of a gang
// from those that it holds up.
namespace sla2::device {

/// Runs the wait for a collective on tensors of that device. On a GPU it is the stream that waits, later, so events
/// are put around it.
void wait_for_peers(c10::Device device, const std::function<void()>& wait);

/// Of the waits that have ended.
double seconds_waited();

/// These two never block, whatever the GPU does.
bool is_waiting_for_peers();
/// Changes at every call while the host is in a wait, and otherwise once for each wait that it has begun.
uint64_t host_wait_beat();

}  // namespace sla2::device
