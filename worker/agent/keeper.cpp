#include "worker/agent/keeper.h"

#include <fmt/core.h>
#include <google/protobuf/util/json_util.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <optional>
#include <sstream>
#include <string_view>
#include <vector>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/files.h"
#include "base/storage_roots.h"
#include "base/wording.h"
#include "job/output/fence.h"
#include "job/output/output_lock.h"
#include "job/output/output_paths.h"
#include "rpc/program.h"
#include "sla2/v1/events.pb.h"
#include "sla2/v1/task.pb.h"

namespace sla2::agent {
namespace {

/// What shells use.
constexpr int kExitNotStarted = 127;

/// Fails as an engine would.
[[noreturn]] void refuse(const std::string& message, v1::Failure::Cause cause, int known_attempt = 0) {
  v1::Event event;
  event.mutable_failure()->set_message(printable_lines(message));
  event.mutable_failure()->set_cause(cause);
  event.mutable_failure()->set_known_attempt(known_attempt);
  std::string line;
  if (google::protobuf::util::MessageToJsonString(event, &line).ok()) dprintf(kEventsDescriptor, "%s\n", line.c_str());
  _exit(cause == v1::Failure::CAUSE_BAD_INPUT ? kExitBadInput : kExitFailed);
}

/// A coordinator whose state has gone back gives out numbers that have been used, and that would fence nothing off.
void refuse_used_attempt(const v1::Assignment& assignment) {
  const int known =
      latest_attempt(OutputPaths::attempts_folder(assignment.job(), assignment.task()), assignment.job_id());
  if (known < assignment.attempt()) return;
  refuse(fmt::format("the output folder has seen attempt {} of this task", known), v1::Failure::CAUSE_UNSPECIFIED,
         known);
}

/// In the rank's own process, where a file system that hangs holds up nothing else.
[[noreturn]] void lock_output_and_run(char** command) {
  v1::Assignment assignment;
  assignment.ParseFromString(read_file("/dev/fd/" + std::to_string(kAssignmentDescriptor)));
  const std::string& output = assignment.job().output();
  try {
    StorageRoots({assignment.storage().begin(), assignment.storage().end()}, assignment.owner())
        .for_writing()
        .check(output);
    const OutputLock lock(output, assignment.job_id());
    if (!lock.complaint().empty()) std::fprintf(stderr, "[warning] %s\n", lock.complaint().c_str());
    // The other ranks would find the claim of their own leader.
    if (assignment.rank() == 0) refuse_used_attempt(assignment);
    lock.hand_on_at_exec();
    execv(command[0], command);
    std::fprintf(stderr, "cannot run %s: %s\n", command[0], std::strerror(errno));
    _exit(kExitNotStarted);
  } catch (const InputError& error) {
    refuse(error.what(), v1::Failure::CAUSE_BAD_INPUT);
  }
}

pid_t start_rank(char** command) {
  const pid_t keeper = getpid();
  const pid_t rank = checked(fork(), "cannot start a process");
  if (rank > 0) return rank;

  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != keeper) _exit(kExitNotStarted);
  closefrom(kLifelineDescriptor);
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, nullptr);
  lock_output_and_run(command);
}

/// Passes SIGTERM on. Gives the rank's wait status, or nothing if the lifeline closed first.
std::optional<int> watch_rank(pid_t rank, const Descriptor& signals) {
  std::array<pollfd, 2> watched{{{kLifelineDescriptor, POLLIN}, {signals.get(), POLLIN}}};
  while (true) {
    int status = 0;
    for (pid_t child = 0; (child = waitpid(-1, &status, WNOHANG)) > 0;) {
      if (child == rank) return status;
    }
    if (poll(watched.data(), watched.size(), -1) < 0) continue;
    if (watched[0].revents != 0) return std::nullopt;
    signalfd_siginfo received{};
    if (read(signals.get(), &received, sizeof received) > 0 && received.ssi_signo == SIGTERM) {
      kill(rank, SIGTERM);
      kill(rank, SIGCONT);
    }
  }
}

/// /proc/self/task/*/children would be quicker, but not every kernel has it.
std::vector<pid_t> children() {
  std::vector<pid_t> found;
  for (const auto& entry : std::filesystem::directory_iterator("/proc")) {
    std::string line;
    std::getline(std::ifstream(entry.path() / "stat"), line, '\0');
    // "pid (name) state parent ...", where the name may hold anything.
    std::istringstream rest(line.substr(line.rfind(')') + 1));
    char state = 0;
    pid_t parent = 0;
    if (rest >> state >> parent && parent == getpid()) found.push_back(std::stoi(line));
  }
  return found;
}

/// Each death hands this process the next generation.
void kill_descendants() {
  while (waitpid(-1, nullptr, WNOHANG) >= 0) {
    const std::vector<pid_t> generation = children();
    for (const pid_t child : generation) kill(child, SIGKILL);
    for (const pid_t child : generation) waitpid(child, nullptr, 0);
  }
}

int keep_rank(char** command) {
  prctl(PR_SET_NAME, kKeeperName);
  checked(prctl(PR_SET_CHILD_SUBREAPER, 1), "cannot adopt orphans");
  closefrom(kLifelineDescriptor + 1);
  // The worker starts the keeper with every signal blocked.
  sigset_t all;
  sigfillset(&all);
  const Descriptor signals(checked(signalfd(-1, &all, SFD_CLOEXEC), "cannot watch signals"));

  const pid_t rank = start_rank(command);
  std::optional<int> status = watch_rank(rank, signals);
  if (!status) {
    kill(rank, SIGKILL);
    waitpid(rank, &status.emplace(), 0);
  }
  kill_descendants();
  return write(kLifelineDescriptor, &*status, sizeof(int)) > 0 ? kExitDone : kExitFailed;
}

}  // namespace

bool is_keeper(int argc, char** argv) { return argc > 1 && std::string_view(argv[0]) == kKeeperName; }

int keep(char** argv) {
  return run_program(kKeeperName, [&] { return keep_rank(argv + 1); });
}

}  // namespace sla2::agent
