// For LD_PRELOAD. The file that TRIPWIRE names holds a pattern. The first process that renames something to a path that
// matches it adds its id to the file's name, and stops. See tripwire.py.

#include <fcntl.h>
#include <fnmatch.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <string>

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the C library's names are reserved.
extern "C" [[gnu::visibility("default")]] int rename(const char* from, const char* to) noexcept {
  if (renameat(AT_FDCWD, from, AT_FDCWD, to) != 0) return -1;
  const char* wire = std::getenv("TRIPWIRE");
  std::string pattern;
  if (wire == nullptr || !std::getline(std::ifstream(wire), pattern)) return 0;
  if (fnmatch(pattern.c_str(), to, FNM_PATHNAME) != 0) return 0;
  const std::string tripped = std::string(wire) + "." + std::to_string(getpid());
  if (renameat(AT_FDCWD, wire, AT_FDCWD, tripped.c_str()) == 0) raise(SIGSTOP);
  return 0;
}
