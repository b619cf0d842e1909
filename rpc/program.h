#pragma once

#include <atomic>
#include <filesystem>
#include <functional>
#include <string_view>
#include <thread>

namespace sla2 {

/// The release, such as "0.1.0".
const char* release();

/// Runs a program's body with its log on standard error. An exception becomes a message and an exit status.
int run_program(std::string_view name, const std::function<int()>& body);

/// Writes a line to standard output at once, for a script that waits for it.
void announce(std::string_view line);

/// The path of a program in this one's folder.
std::filesystem::path beside_this_program(std::string_view name);

/// Keeps SIGINT, SIGTERM and SIGHUP for the waiters below, and ignores SIGPIPE. Call it before any thread starts.
void hold_stop_signals();

void wait_for_stop_signal();

/// Calls back, on a thread of its own, when the process is asked to stop. A second Ctrl-C insists.
class StopWatcher {
 public:
  explicit StopWatcher(std::function<void(bool insists)> on_stop);
  ~StopWatcher();

 private:
  void watch();

  std::function<void(bool)> on_stop_;
  std::atomic<bool> closing_ = false;
  std::thread thread_;
};

}  // namespace sla2
