#include "worker/engine/commands/selftest/rank_processes.h"

#include <fmt/format.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <cstring>
#include <deque>
#include <filesystem>
#include <optional>
#include <thread>

#include "base/descriptor.h"
#include "base/error.h"

namespace sla2::selftest {
namespace {

using Clock = std::chrono::steady_clock;

// A message is one packet: one of these, and text.
constexpr char kAddress = 'A';
constexpr char kPassed = 'P';
constexpr char kFailed = 'F';
constexpr size_t kMostBytes = 8192;

/// A peer that has gone shows on reading.
void send_message(int socket, const std::string& message) {
  send(socket, message.data(), std::min(message.size(), kMostBytes), MSG_NOSIGNAL);
}

/// Empty once the other end has closed.
std::string receive_message(int socket) {
  std::string message(kMostBytes, '\0');
  message.resize(std::max<ssize_t>(0, TEMP_FAILURE_RETRY(recv(socket, message.data(), message.size(), 0))));
  return message;
}

class RankProcess {
 public:
  RankProcess(int rank, std::vector<std::string> arguments) : rank_(rank) {
    const std::string program = std::filesystem::read_symlink("/proc/self/exe");
    arguments.insert(arguments.begin(), program);
    arguments.push_back(fmt::format("--rank={}", rank));
    std::vector<char*> pointers(arguments.size() + 1);
    std::ranges::transform(arguments, pointers.begin(), [](std::string& argument) { return argument.data(); });

    std::array<int, 2> ends{};
    checked(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()), "cannot connect to a rank");
    socket_ = Descriptor(ends[0]);
    const Descriptor its_end(ends[1]);
    const pid_t parent = getpid();
    process_ = checked(fork(), "cannot start a rank");
    if (process_ > 0) return;
    // The parent may have died before the signal was asked for. NCCL logs to standard output, where the report goes.
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent && dup2(its_end.get(), STDIN_FILENO) >= 0 &&
        dup2(STDERR_FILENO, STDOUT_FILENO) >= 0) {
      execv(program.c_str(), pointers.data());
    }
    std::_Exit(kExitFailed);
  }
  RankProcess(const RankProcess&) = delete;
  RankProcess& operator=(const RankProcess&) = delete;
  ~RankProcess() { end(); }

  int rank() const { return rank_; }
  int socket() const { return socket_.get(); }

  void kill() const {
    if (!status_) ::kill(process_, SIGKILL);
  }

  /// Kills it if need be, and gives its status. One that is stuck in a driver outlives the signal, and has none.
  std::optional<int> end() {
    kill();
    for (int tries = 0; !status_ && tries < 500; ++tries) {
      if (int status = 0; waitpid(process_, &status, WNOHANG) != 0) return status_ = status;
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
    return status_;
  }

  /// The details of the checks that it has passed.
  std::vector<std::string> passed;

 private:
  int rank_;
  Descriptor socket_;
  pid_t process_ = 0;
  std::optional<int> status_;
};

using Gang = std::deque<RankProcess>;

std::string how_it_ended(RankProcess& process) {
  const int status = process.end().value_or(SIGKILL);
  return WIFSIGNALED(status) ? fmt::format("rank {} ended by signal {} ({})", process.rank(), WTERMSIG(status),
                                           strsignal(WTERMSIG(status)))
                             : fmt::format("rank {} ended with status {}", process.rank(), WEXITSTATUS(status));
}

/// Takes in what the ranks say within `time`. One that is ahead of the check `index` has to wait. Throws at a failure.
void listen(Gang& gang, size_t index, std::chrono::milliseconds time) {
  std::vector<pollfd> sockets;
  for (const RankProcess& process : gang) {
    sockets.push_back({process.socket(), static_cast<short>(process.passed.size() > index ? 0 : POLLIN), 0});
  }
  if (poll(sockets.data(), sockets.size(), static_cast<int>(time.count())) <= 0) return;
  std::string failure;
  for (RankProcess& process : gang) {
    if (sockets[process.rank()].revents == 0) continue;
    const std::string message = receive_message(process.socket());
    // Before any failure, since the others fail when they lose it.
    if (message.empty()) throw std::runtime_error(how_it_ended(process));
    if (message[0] == kPassed) process.passed.push_back(message.substr(1));
    if (message[0] == kFailed && failure.empty())
      failure = fmt::format("rank {}: {}", process.rank(), message.substr(1));
    for (size_t other = 1; message[0] == kAddress && other < gang.size(); ++other) {
      send_message(gang[other].socket(), message);
    }
  }
  if (!failure.empty()) throw std::runtime_error(failure);
}

/// Rank 0's detail, once all have passed.
std::string await_check(Gang& gang, size_t index, std::chrono::duration<double> limit) {
  const auto deadline = Clock::now() + limit;
  const auto is_behind = [&](const RankProcess& process) { return process.passed.size() <= index; };
  while (const auto behind = std::ranges::count_if(gang, is_behind)) {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
    if (left.count() <= 0) {
      throw std::runtime_error(fmt::format("{} of the ranks had not finished after {:g} s", behind, limit.count()));
    }
    listen(gang, index, left);
  }
  return gang.front().passed[index];
}

}  // namespace

std::vector<Check> run_ranks(int size, const std::vector<std::string>& arguments, const std::vector<std::string>& names,
                             std::chrono::duration<double> limit) {
  Gang gang;
  std::vector<Check> checks;
  for (size_t index = 0; index < names.size() && (checks.empty() || checks.back().passed); ++index) {
    checks.push_back(run_check(names[index], [&] {
      while (std::ssize(gang) < size) gang.emplace_back(static_cast<int>(gang.size()), arguments);
      return await_check(gang, index, limit);
    }));
  }
  // All at once, so that none has time to complain of another's end.
  for (const RankProcess& process : gang) process.kill();
  return checks;
}

void announce_address(const std::string& address) { send_message(STDIN_FILENO, kAddress + address); }

std::string await_address() {
  const std::string message = receive_message(STDIN_FILENO);
  if (message.empty()) throw InputError("--rank is for the ranks that the self-test starts");
  return message.substr(1);
}

void send_outcome(const Check& check) { send_message(STDIN_FILENO, (check.passed ? kPassed : kFailed) + check.detail); }

void wait_for_the_end() {
  while (!receive_message(STDIN_FILENO).empty()) {
  }
  std::_Exit(kExitFailed);
}

}  // namespace sla2::selftest
