#pragma once

#include <string_view>

#include "base/text.h"

namespace sla2 {

/// Of one worker.
inline constexpr int kMostSlots = 4096;

/// Of a worker's name or host.
inline constexpr size_t kMostNameBytes = 253;

inline bool is_valid_name(std::string_view text) {
  return !text.empty() && text.size() <= kMostNameBytes && printable(text) == text;
}

}  // namespace sla2
