#pragma once

#include <map>
#include <string>
#include <vector>

#include "coordinator/scheduler.h"
#include "sla2/v1/status.pb.h"

namespace sla2::coordinator {

/// What the scheduler is told of those who own jobs. All without a name count as one.
class Owners {
 public:
  /// Into what `at` gives. It stays the same for a name.
  int index_of(const std::string& name);

  /// 0 is none.
  void set_quota(const std::string& name, int slots);
  /// Adds an attempt that has ended to its owner's recent use, in which each day halves its weight.
  void count(const std::string& name, const v1::Attempt& attempt);

  std::vector<Snapshot::Owner> at(Time now) const;

 private:
  struct Account {
    int quota = 0;
    /// In slot-seconds, as of that time.
    double use = 0;
    Time counted_at;
  };

  std::map<std::string, int> indexes_;
  std::vector<Account> accounts_;
};

}  // namespace sla2::coordinator
