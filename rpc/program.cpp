#include "rpc/program.h"

#include <fmt/core.h>
#include <pthread.h>

#include <csignal>
#include <cstdlib>
#include <optional>

#include "base/error.h"
#include "base/log.h"
#include "base/wording.h"

namespace sla2 {
namespace {

sigset_t stop_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  // A blocked signal arrives even if it is ignored, which would defeat nohup.
  struct sigaction hangup{};
  sigaction(SIGHUP, nullptr, &hangup);
  if (hangup.sa_handler != SIG_IGN) sigaddset(&signals, SIGHUP);
  return signals;
}

}  // namespace

const char* release() { return SLA2_RELEASE; }

int run_program(std::string_view name, const std::function<int()>& body) {
  const auto fail = [&](const std::exception& error, int status) {
    std::fputs(fmt::format("{}: {}\n", name, printable_lines(error.what())).c_str(), stderr);
    return status;
  };
  // gRPC would log each failed handshake of each retry. The programs say what went wrong themselves, once.
  setenv("GRPC_VERBOSITY", "NONE", 0);
  try {
    start_log("%Y-%m-%d %H:%M:%S.%e [%l] %v");
    return body();
  } catch (const InputError& error) {
    return fail(error, kExitBadInput);
  } catch (const std::exception& error) {
    return fail(error, kExitFailed);
  }
}

void announce(std::string_view line) {
  fmt::print("{}\n", line);
  std::fflush(stdout);
}

std::filesystem::path beside_this_program(std::string_view name) {
  return std::filesystem::read_symlink("/proc/self/exe").parent_path() / name;
}

void hold_stop_signals() {
  const sigset_t signals = stop_signals();
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
}

void wait_for_stop_signal() {
  const sigset_t signals = stop_signals();
  int received = 0;
  sigwait(&signals, &received);
}

StopWatcher::StopWatcher(std::function<void(bool)> on_stop)
    : on_stop_(std::move(on_stop)), thread_(&StopWatcher::watch, this) {}

StopWatcher::~StopWatcher() {
  closing_ = true;
  pthread_kill(thread_.native_handle(), SIGINT);
  thread_.join();
}

void StopWatcher::watch() {
  // Wrappers such as timeout pass one signal on twice, and that must not cost the save.
  constexpr auto kEcho = std::chrono::milliseconds(500);
  const sigset_t signals = stop_signals();
  std::optional<std::chrono::steady_clock::time_point> first;
  for (int received = 0; sigwait(&signals, &received) == 0 && !closing_;) {
    const auto now = std::chrono::steady_clock::now();
    if (!first) {
      first = now;
      on_stop_(false);
    } else if (received == SIGINT && now - *first > kEcho) {
      on_stop_(true);
    }
  }
}

}  // namespace sla2
