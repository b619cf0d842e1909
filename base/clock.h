#pragma once

#include <chrono>

namespace sla2 {

/// Wall time, because it is stored and sent between machines.
using Clock = std::chrono::system_clock;
using Time = Clock::time_point;
using Duration = Clock::duration;

inline double to_seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

inline Duration from_seconds(double seconds) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
}

}  // namespace sla2
