#include "worker/agent/process.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <string_view>
#include <vector>

#include "worker/agent/keeper.h"

namespace sla2::agent {
namespace {

/// A copy above the numbers that the child's descriptors get, so that putting one in place never overwrites another.
Descriptor set_aside(const Descriptor& descriptor) {
  return Descriptor(
      checked(fcntl(descriptor.get(), F_DUPFD_CLOEXEC, kLifelineDescriptor + 1), "cannot copy a descriptor"));
}

/// Returns the end that the child writes.
Descriptor open_pipe(Descriptor& reader) {
  std::array<int, 2> ends{};
  checked(pipe2(ends.data(), O_CLOEXEC), "cannot open a pipe");
  reader = Descriptor(ends[0]);
  const Descriptor writer(ends[1]);
  checked(fcntl(reader.get(), F_SETFL, O_NONBLOCK), "cannot set up a pipe");
  return set_aside(writer);
}

/// Returns the child's end.
Descriptor open_sockets(Descriptor& ours) {
  std::array<int, 2> ends{};
  checked(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()), "cannot open a socket pair");
  ours = Descriptor(ends[0]);
  return set_aside(Descriptor(ends[1]));
}

Descriptor file_in_memory(std::string_view bytes) {
  const Descriptor file(checked(memfd_create("assignment", MFD_CLOEXEC), "cannot hold the assignment"));
  while (!bytes.empty()) {
    bytes.remove_prefix(checked(write(file.get(), bytes.data(), bytes.size()), "cannot write the assignment"));
  }
  lseek(file.get(), 0, SEEK_SET);
  return set_aside(file);
}

}  // namespace

Process::Process(const std::filesystem::path& engine, const std::string& assignment) {
  const Descriptor output = open_pipe(output_);
  const Descriptor events = open_pipe(events_);
  const Descriptor lifeline = open_sockets(lifeline_);
  const Descriptor input = file_in_memory(assignment);

  std::array<std::string, 5> words{kKeeperName, engine.string(), "rank", "--assignment",
                                   "/dev/fd/" + std::to_string(kAssignmentDescriptor)};
  std::vector<char*> arguments(words.size() + 1);
  for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  posix_spawn_file_actions_adddup2(&actions, output.get(), STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, output.get(), STDERR_FILENO);
  posix_spawn_file_actions_adddup2(&actions, events.get(), kEventsDescriptor);
  posix_spawn_file_actions_adddup2(&actions, input.get(), kAssignmentDescriptor);
  posix_spawn_file_actions_adddup2(&actions, lifeline.get(), kLifelineDescriptor);

  // Blocked from its first instruction, so that an early SIGTERM waits for the keeper and does not kill it.
  sigset_t all;
  sigfillset(&all);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigmask(&attributes, &all);
  posix_spawnattr_setsigdefault(&attributes, &all);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETPGROUP);

  const int error = posix_spawn(&keeper_, "/proc/self/exe", &actions, &attributes, arguments.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw std::system_error(error, std::generic_category(), "cannot start a process");
}

Process::~Process() {
  if (keeper_ == 0) return;
  kill();
  wait();
}

void Process::terminate() const {
  ::kill(keeper_, SIGTERM);
  ::kill(keeper_, SIGCONT);
}

void Process::kill() const {
  shutdown(lifeline_.get(), SHUT_WR);
  ::kill(keeper_, SIGCONT);
}

int Process::wait() {
  int rank_status = 0;
  const bool told = TEMP_FAILURE_RETRY(recv(lifeline_.get(), &rank_status, sizeof(int), MSG_WAITALL)) == sizeof(int);
  // The keeper was killed itself. Until it is reaped, its number cannot name another group.
  if (!told) ::kill(-keeper_, SIGKILL);
  int keeper_status = 0;
  TEMP_FAILURE_RETRY(waitpid(keeper_, &keeper_status, 0));
  keeper_ = 0;
  return told ? rank_status : keeper_status;
}

}  // namespace sla2::agent
