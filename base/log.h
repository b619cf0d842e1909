#pragma once

#include <string>

namespace sla2 {

/// Sends spdlog's messages to standard error. Their control characters, but for line breaks, are spelt out, so that no
/// name or argument in one can steer a terminal.
void start_log(const std::string& pattern = "%+");

}  // namespace sla2
