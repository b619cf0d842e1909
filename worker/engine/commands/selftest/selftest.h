#pragma once

#include <string>

namespace sla2::selftest {

struct Options {
  bool benchmark = true;
  double collective_seconds = 120;
  bool json = false;
};

struct Report {
  std::string text;  ///< for a person, or JSON
  int failures;
};

/// Logs its progress. A check that fails does not stop the others.
Report run_selftest(const Options& options);

}  // namespace sla2::selftest
