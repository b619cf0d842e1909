#pragma once

#include <fmt/core.h>

#include <string>

#include "base/error.h"
#include "base/text.h"

// Results go to standard output, and all else to standard error.
namespace sla2::cli {

inline void tell(const std::string& message) { fmt::print(stderr, "sla2: {}\n", message); }

void warn(const auto& warnings) {
  for (const std::string& warning : warnings) tell("[warning] " + printable(warning));
}

/// Returns the exit status.
inline int print(const std::string& text) {
  fmt::print("{}{}", text, text.ends_with('\n') ? "" : "\n");
  return kExitDone;
}

}  // namespace sla2::cli
