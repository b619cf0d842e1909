#pragma once

#include <string>

#include "base/error.h"

namespace sla2::data {

/// A stored file is of a later release. Unlike a damaged one, it must not be replaced.
class NewerFormat : public InputError {
 public:
  NewerFormat(const std::string& file, int version, int known)
      : InputError(file + " has format version " + std::to_string(version) + ", and this sla2 reads version " +
                   std::to_string(known) + "; upgrade sla2") {}
};

}  // namespace sla2::data
