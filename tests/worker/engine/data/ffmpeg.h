#pragma once

#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <filesystem>
#include <iterator>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace sla2::testing {

/// Runs the ffmpeg program on an input, with options that are split at spaces, and returns the output's path.
/// An input that is no absolute path is a filter graph, such as testsrc2=s=64x48.
inline std::filesystem::path ffmpeg(const std::string& input, const std::string& options,
                                    const std::filesystem::path& output) {
  std::vector<std::string> words{"ffmpeg", "-nostdin", "-v", "error", "-y"};
  if (!input.starts_with('/')) words.insert(words.end(), {"-f", "lavfi"});
  words.insert(words.end(), {"-i", input});
  std::istringstream stream(options);
  words.insert(words.end(), std::istream_iterator<std::string>(stream), {});
  words.push_back(output);
  std::vector<char*> arguments(words.size() + 1);
  for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();
  std::filesystem::create_directories(output.parent_path());
  pid_t child = 0;
  int status = 0;
  if (posix_spawnp(&child, "ffmpeg", nullptr, nullptr, arguments.data(), environ) != 0 ||
      waitpid(child, &status, 0) != child || status != 0) {
    throw std::runtime_error("ffmpeg could not make " + output.string());
  }
  return output;
}

}  // namespace sla2::testing
