#pragma once

#include <stdexcept>

namespace sla2::data {

/// One clip cannot be used, and the job can go on without it. The message is the reason, without the clip's name.
class Unusable : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace sla2::data
