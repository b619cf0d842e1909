#pragma once

#include <stdexcept>
#include <string>

#include "base/wording.h"

namespace sla2::coordinator {

/// There is no such job, worker or user.
class NotFound : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The caller may not do this.
class Forbidden : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

class QueueFull : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The storage is full.
class NoRoom : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A newer worker has taken this one's name.
class WorkerReplaced : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

[[noreturn]] inline void refuse_unknown_job(const std::string& id) {
  throw NotFound("there is no job '" + printable_lines(id, 100) + "'");
}

[[noreturn]] inline void refuse_foreign_job(const std::string& id, const std::string& owner) {
  throw Forbidden(owner.empty() ? "job " + id + " has no owner, so this needs an admin"
                                : "job " + id + " belongs to " + owner + ", so this needs them or an admin");
}

}  // namespace sla2::coordinator
