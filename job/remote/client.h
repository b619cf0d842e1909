#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

// Running the programs that talk to servers for us. No shell is involved.
namespace sla2::remote {

using Environment = std::map<std::string, std::string>;

/// This process's variables, but for the empty ones.
Environment own_environment();

struct Call {
  /// The program, which is looked for on PATH, and its arguments.
  std::vector<std::string> words;
  /// The command that installs it.
  std::string installer;
  Environment environment;
  std::string input;
  /// Gets each line of standard error, with keys and tokens blanked.
  std::function<void(const std::string&)> on_line;
  /// Called a few times a second. It gives a number that changes as the program gets on, and may throw to end it.
  std::function<int64_t()> gauge;
};

struct Answer {
  bool has_succeeded = false;
  std::string output;
};

/// The wait counts as work, so no transfer is taken for a hang. In return, a program that gets nowhere for ten minutes
/// is killed, and Unreachable thrown. It dies with this process too. Throws InputError if it is not installed, and
/// TooLargeToHold as soon as it has printed more than this process may hold.
Answer run_client(const Call& call);

}  // namespace sla2::remote
