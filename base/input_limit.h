#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <limits>
#include <string_view>

#include "base/error.h"

// A coordinator checks everybody's jobs in little memory, so it holds no more of an input than this allows.
namespace sla2 {

/// The input may be sound. A check leaves it to the workers, if it can do without it.
class TooLargeToHold : public InputError {
 public:
  using InputError::InputError;
};

/// For this whole process. Set it before any thread starts.
inline uintmax_t& most_input_mib() {
  static uintmax_t most = std::numeric_limits<uint32_t>::max();
  return most;
}

/// `what` reads as in "the prompt list a.txt".
inline void check_may_hold(uintmax_t bytes, std::string_view what) {
  if (bytes <= most_input_mib() << 20U) return;
  throw TooLargeToHold(
      fmt::format("{} takes over {} MiB, which is more than a coordinator holds", what, most_input_mib()));
}

}  // namespace sla2
