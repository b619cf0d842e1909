#pragma once

#include <string>

namespace sla2::selftest {

struct Options {
  bool benchmark = true;
  double collective_seconds = 120;
  bool json = false;
  /// Sizes that an emulated GPU manages.
  bool small = false;
};

struct Report {
  std::string text;  ///< for a person, or JSON
  int failures;
};

/// Logs its progress. A check that fails does not stop the others.
Report run_selftest(const Options& options);

/// What run_selftest() tells each process that it starts.
struct Rank {
  int rank = 0;
  int size = 1;
  bool on_gpu = false;
};

[[noreturn]] void run_rank(const Options& options, const Rank& rank);

}  // namespace sla2::selftest
