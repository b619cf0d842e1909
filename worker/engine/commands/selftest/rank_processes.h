#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "worker/engine/commands/selftest/check.h"

// The self-test's ranks are processes, as a job's are. Each talks to its parent through its standard input.

namespace sla2::selftest {

/// Starts this program `size` times, with `arguments` and --rank, and returns their outcomes of the checks `names`.
/// Each check has `limit`, and the first that fails is the last. No rank outlives the call, or this process.
std::vector<Check> run_ranks(int size, const std::vector<std::string>& arguments, const std::vector<std::string>& names,
                             std::chrono::duration<double> limit);

// For a rank.

/// Rank 0's, for the others.
void announce_address(const std::string& address);
std::string await_address();
/// Of the next check.
void send_outcome(const Check& check);
/// Until the parent ends it. A rank that left by itself would close connections that others still use.
[[noreturn]] void wait_for_the_end();

}  // namespace sla2::selftest
