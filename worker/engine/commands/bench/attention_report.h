#pragma once

#include <string>

#include "worker/engine/commands/bench/attention.h"

namespace sla2::bench {

/// Both give the times, with the rates, ratios and shares of the peak that follow from them.
std::string to_json(const AttentionTimes& times);
std::string to_table(const AttentionTimes& times);

}  // namespace sla2::bench
