#include "job/remote/client.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <filesystem>
#include <optional>
#include <sstream>
#include <thread>

#include "base/activity.h"
#include "base/descriptor.h"
#include "base/error.h"
#include "base/input_limit.h"
#include "job/remote/transfer.h"

namespace sla2::remote {
namespace {

namespace fs = std::filesystem;
using std::chrono::milliseconds;

constexpr std::chrono::minutes kLongestStandstill{10};
constexpr milliseconds kLongestPoll{200};
constexpr std::array kSecrets{"AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "HF_TOKEN"};

// A standard stream as a file in memory. Unlike a pipe, it never blocks either side.
class Stream {
 public:
  explicit Stream(std::string_view bytes = {})
      : file_(checked(memfd_create("stream", MFD_CLOEXEC), "cannot make a file in memory")) {
    for (off_t at = 0; at < std::ssize(bytes);)
      at += checked(pwrite(file_.get(), &bytes[at], bytes.size() - at, at), "cannot write a file in memory");
  }

  int descriptor() const { return file_.get(); }
  uintmax_t size() const {
    struct stat status{};
    checked(fstat(file_.get(), &status), "cannot read a file in memory");
    return status.st_size;
  }

  // Appends what has been written since the last call.
  void drain(std::string& text) {
    std::array<char, 65536> buffer{};
    for (ssize_t count = 0; (count = pread(file_.get(), buffer.data(), buffer.size(), read_)) > 0; read_ += count)
      text.append(buffer.data(), count);
  }

 private:
  Descriptor file_;
  off_t read_ = 0;
};

fs::path find_program(const Call& call) {
  const std::string& name = call.words.front();
  std::istringstream folders(call.environment.contains("PATH") ? call.environment.at("PATH") : "");
  for (std::string folder; std::getline(folders, folder, ':');) {
    fs::path path = fs::path(folder) / name;
    if (std::error_code absent; fs::is_regular_file(path, absent) && access(path.c_str(), X_OK) == 0) return path;
  }
  throw InputError(fmt::format("the program {} is not on PATH; install it with: {}", name, call.installer));
}

std::vector<char*> pointers_to(std::vector<std::string>& texts) {
  std::vector<char*> pointers(texts.size() + 1);
  std::ranges::transform(texts, pointers.begin(), [](std::string& text) { return text.data(); });
  return pointers;
}

class Child {
 public:
  Child(const Call& call, const std::array<int, 3>& streams) {
    const fs::path program = find_program(call);
    std::vector<std::string> words = call.words;
    std::vector<std::string> variables;
    for (const auto& [name, value] : call.environment) variables.push_back(fmt::format("{}={}", name, value));
    const std::vector<char*> arguments = pointers_to(words);
    const std::vector<char*> environment = pointers_to(variables);
    const pid_t parent = getpid();
    // posix_spawn cannot tie a child's life to its parent's.
    pid_ = checked(fork(), "cannot start " + words.front());
    if (pid_ > 0) return;
    sigset_t none;
    sigemptyset(&none);
    pthread_sigmask(SIG_SETMASK, &none, nullptr);
    for (int number = 0; number < std::ssize(streams); ++number) dup2(streams[number], number);
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent)
      execve(program.c_str(), arguments.data(), environment.data());
    constexpr std::string_view kFailure = "the program cannot be started\n";
    std::ignore = write(STDERR_FILENO, kFailure.data(), kFailure.size());
    _exit(EXIT_FAILURE);
  }
  ~Child() {
    if (status_) return;
    kill(pid_, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(pid_, nullptr, 0));
  }
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;

  // The wait status, once it has ended.
  std::optional<int> poll() {
    if (int status = 0; checked(waitpid(pid_, &status, WNOHANG), "cannot wait for a process") > 0) status_ = status;
    return status_;
  }

 private:
  pid_t pid_;
  std::optional<int> status_;
};

std::string blanked(std::string line, const Environment& environment) {
  for (const char* name : kSecrets) {
    if (!environment.contains(name)) continue;
    const std::string& secret = environment.at(name);
    for (size_t at = 0; (at = line.find(secret, at)) != std::string::npos; ++at) line.replace(at, secret.size(), "*");
  }
  return line;
}

}  // namespace

Environment own_environment() {
  Environment environment;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string text = *entry;
    const size_t equals = text.find('=');
    if (equals < text.size() - 1) environment.emplace(text.substr(0, equals), text.substr(equals + 1));
  }
  return environment;
}

Answer run_client(const Call& call) {
  const Stream input(call.input);
  Stream output;
  Stream errors;
  Child child(call, {input.descriptor(), output.descriptor(), errors.descriptor()});
  Answer answer;
  std::string unfinished;
  int64_t seen = 0;
  // Polls are counted, so that time in which the job was suspended is not.
  for (milliseconds pause{5}, still{0}; still < kLongestStandstill; pause = std::min(pause * 5 / 4, kLongestPoll)) {
    const std::optional<int> status = child.poll();
    check_may_hold(output.size(), "the answer of " + call.words.front());
    output.drain(answer.output);
    errors.drain(unfinished);
    if (status) unfinished += '\n';
    std::istringstream lines(unfinished.substr(0, unfinished.rfind('\n') + 1));
    unfinished.erase(0, unfinished.rfind('\n') + 1);
    for (std::string line; std::getline(lines, line);) {
      if (!line.empty()) call.on_line(blanked(line, call.environment));
    }
    const int64_t now = call.gauge() + std::ssize(answer.output);
    answer.has_succeeded = status == 0;
    if (status) return answer;
    still = std::exchange(seen, now) == now ? still + pause : milliseconds(0);
    note_work();
    std::this_thread::sleep_for(pause);
  }
  throw Unreachable(fmt::format("{} got nowhere for {} minutes", call.words.front(), kLongestStandstill.count()));
}

}  // namespace sla2::remote
