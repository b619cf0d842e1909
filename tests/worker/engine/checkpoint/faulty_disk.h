#pragma once

#include <string>

namespace sla2::testing {

/// While it exists, stands between this process and the C library's calls that change files.
class FaultyDisk {
 public:
  enum class Fault {
    /// That call fails with ENOSPC, and the later ones work.
    kOnce,
    /// That call and all later ones fail. When this is destroyed, what was not synced is lost.
    kPowerCut,
  };

  /// Calls count from 0.
  FaultyDisk(int failing_call, Fault fault);
  ~FaultyDisk();
  FaultyDisk(const FaultyDisk&) = delete;
  FaultyDisk& operator=(const FaultyDisk&) = delete;

  /// The name of the call that failed first, or nothing if too few were made.
  static std::string failed_call();
};

}  // namespace sla2::testing
