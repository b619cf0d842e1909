#pragma once

#include <stdexcept>

namespace sla2 {

/// The user's files, settings or arguments are at fault. The message names the cause, and no retry follows.
class InputError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The input was sound, but another attempt would fail the same way.
class PermanentError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Marks an error that all ranks of a gang throw together. They are still in step, and can go on to other work.
struct OnAllRanks {};

template <class Error>
class ErrorOnAllRanks : public Error, public OnAllRanks {
 public:
  using Error::Error;
};

/// The exit statuses of all programs.
inline constexpr int kExitDone = 0;
inline constexpr int kExitFailed = 1;
inline constexpr int kExitBadInput = 2;
/// An engine that was asked to stop, and saved first.
inline constexpr int kExitStopped = 3;

}  // namespace sla2
