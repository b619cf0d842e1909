#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>

#include "base/descriptor.h"

namespace sla2::agent {

/// An engine process and its keeper, in a process group of their own.
class Process {
 public:
  /// Throws std::system_error.
  Process(const std::filesystem::path& engine, const std::string& assignment);
  /// Kills what is left, and waits for it.
  ~Process();
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;

  /// Standard output and error together, and the events. Reading them never blocks.
  int output() const { return output_.get(); }
  int events() const { return events_.get(); }
  /// Becomes readable when the rank and all its descendants have gone.
  int lifeline() const { return lifeline_.get(); }

  /// Sends the rank SIGTERM.
  void terminate() const;
  /// Kills the rank and all its descendants.
  void kill() const;
  /// Blocks until they have gone, and gives the rank's wait status. No other call may follow.
  int wait();

 private:
  pid_t keeper_ = 0;
  Descriptor output_;
  Descriptor events_;
  Descriptor lifeline_;
};

}  // namespace sla2::agent
