#pragma once

#include <string>

#include "sla2/v1/access.pb.h"

namespace sla2::coordinator {

/// Who makes a call. StorageRoots(policy.storage, name) says where their home is, and what they may read and write.
struct Caller {
  /// The holder of a token of user.token, and everybody where there are no credentials.
  static Caller unnamed_admin() { return {"", v1::ROLE_ADMIN}; }

  bool is_admin() const { return role == v1::ROLE_ADMIN; }
  bool may_act_for(const std::string& owner) const { return is_admin() || (!name.empty() && name == owner); }

  /// Empty for a worker, too.
  std::string name;
  v1::Role role = v1::ROLE_UNSPECIFIED;
};

}  // namespace sla2::coordinator
