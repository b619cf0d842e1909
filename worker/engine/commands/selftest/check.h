#pragma once

#include <c10/util/Exception.h>

#include <stdexcept>
#include <string>

namespace sla2::selftest {

struct Check {
  std::string name;
  bool passed;
  /// What was measured, or what went wrong.
  std::string detail;
};

/// `work` returns the detail, or throws to fail.
template <class Work>
Check run_check(std::string name, const Work& work) {
  try {
    std::string detail = work();
    return {std::move(name), true, std::move(detail)};
  } catch (const c10::Error& error) {
    return {std::move(name), false, error.what_without_backtrace()};
  } catch (const std::exception& error) {
    return {std::move(name), false, error.what()};
  }
}

}  // namespace sla2::selftest
