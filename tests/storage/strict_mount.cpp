// A stand-in for network mounts, for LD_PRELOAD. Below the folder that STRICT_MOUNT names, each process is a machine of
// its own, with the least helpful client that nfs(5) allows:
//   - a name is absent unless it was there when the process last opened or changed its folder;
//   - locks on a file that is open only for reading stay on the machine, as under a read delegation.
// With STRICT_MOUNT_RENAMES_FILES_ONLY, folders cannot be renamed either.
#undef _FORTIFY_SOURCE

#include <dirent.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <map>
#include <mutex>
#include <set>
#include <string>

namespace {

namespace fs = std::filesystem;

template <typename Function>
Function* real(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

fs::path path_of(int descriptor) { return fs::read_symlink("/proc/self/fd/" + std::to_string(descriptor)); }

// Whole, if it is below the mount, and otherwise empty.
fs::path mounted(int folder, const char* name) {
  static const char* const root = std::getenv("STRICT_MOUNT");
  std::array<char, PATH_MAX> start{};
  const std::string link = folder == AT_FDCWD ? "/proc/self/cwd" : "/proc/self/fd/" + std::to_string(folder);
  if (root == nullptr || (*name != '/' && readlink(link.c_str(), start.data(), start.size() - 1) < 0)) return {};
  const fs::path path = (fs::path(start.data()) / name / "").lexically_normal().parent_path();
  return path == root || path.native().starts_with(std::string(root) + "/") ? path : fs::path();
}

class Memory {
 public:
  static Memory& instance() {
    static auto* const memory = new Memory;
    return *memory;
  }

  bool hides(const fs::path& path) {
    const std::scoped_lock lock(mutex_);
    for (fs::path at = path; !at.empty() && !mounted(AT_FDCWD, at.parent_path().c_str()).empty();
         at = at.parent_path()) {
      if (names_[at.parent_path()].contains(at.filename())) continue;
      errno = ENOENT;
      return true;
    }
    return false;
  }

  void refresh(const fs::path& folder) {
    if (folder.empty()) return;
    const int error = errno;
    const std::scoped_lock lock(mutex_);
    if (DIR* listing = real<DIR*(const char*)>("opendir")(folder.c_str())) {
      while (const dirent* entry = readdir(listing)) names_[folder].insert(entry->d_name);
      closedir(listing);
    }
    errno = error;
  }

  // What was known of a folder's contents moves with it.
  void move(const fs::path& from, const fs::path& to) {
    const std::scoped_lock lock(mutex_);
    for (const auto& [folder, names] : std::map(names_)) {
      if (folder == from || folder.native().starts_with(from.native() + "/"))
        names_[to.native() + folder.native().substr(from.native().size())] = names;
    }
  }

 private:
  std::mutex mutex_;
  std::map<fs::path, std::set<std::string>> names_;
};

bool is_hidden(const char* name) { return Memory::instance().hides(mounted(AT_FDCWD, name)); }

// The server answers for the last name of a change.
template <typename Change>
int change(int folder, const char* name, const Change& call) {
  const fs::path parent = mounted(folder, name).parent_path();
  if (Memory::instance().hides(parent)) return -1;
  const int result = call();
  Memory::instance().refresh(parent);
  return result;
}

int open_at(int folder, const char* name, unsigned flags, mode_t mode) {
  const auto call = [&] { return static_cast<int>(syscall(SYS_openat, folder, name, flags, mode)); };
  if ((flags & unsigned{O_CREAT}) != 0) return change(folder, name, call);
  const fs::path path = mounted(folder, name);
  if (Memory::instance().hides(path)) return -1;
  Memory::instance().refresh(path);
  return call();
}

int control(int descriptor, int command, void* argument) {
  const auto call = [&](int which) { return static_cast<int>(syscall(SYS_fcntl, descriptor, which, argument)); };
  const bool is_delegated = (command == F_OFD_SETLK || command == F_OFD_GETLK) &&
                            !mounted(AT_FDCWD, path_of(descriptor).c_str()).empty() &&
                            (static_cast<unsigned>(call(F_GETFL)) & unsigned{O_ACCMODE}) == O_RDONLY;
  if (!is_delegated) return call(command);
  if (command == F_OFD_GETLK) static_cast<struct flock*>(argument)->l_type = F_UNLCK;
  return 0;
}

template <typename Type>
Type first_of(va_list arguments) {
  return va_arg(arguments, Type);
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,cert-dcl50-cpp,modernize-avoid-variadic-functions)
extern "C" {

int openat(int folder, const char* name, int flags, ...) {
  va_list arguments;
  va_start(arguments, flags);
  const auto mode = first_of<mode_t>(arguments);
  va_end(arguments);
  return open_at(folder, name, flags, mode);
}

int open(const char* name, int flags, ...) {
  va_list arguments;
  va_start(arguments, flags);
  const auto mode = first_of<mode_t>(arguments);
  va_end(arguments);
  return open_at(AT_FDCWD, name, flags, mode);
}

int fcntl(int descriptor, int command, ...) {
  va_list arguments;
  va_start(arguments, command);
  void* argument = first_of<void*>(arguments);
  va_end(arguments);
  return control(descriptor, command, argument);
}

FILE* fopen64(const char* name, const char* mode) {
  if (*mode == 'r' && is_hidden(name)) return nullptr;
  FILE* file = real<FILE*(const char*, const char*)>("fopen64")(name, mode);
  if (*mode != 'r') Memory::instance().refresh(mounted(AT_FDCWD, name).parent_path());
  return file;
}

DIR* opendir(const char* name) {
  const int descriptor = open_at(AT_FDCWD, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC, 0);
  return descriptor < 0 ? nullptr : fdopendir(descriptor);
}

int stat(const char* name, struct stat* status) noexcept {
  return is_hidden(name) ? -1 : fstatat(AT_FDCWD, name, status, 0);
}

int lstat(const char* name, struct stat* status) noexcept {
  return is_hidden(name) ? -1 : fstatat(AT_FDCWD, name, status, AT_SYMLINK_NOFOLLOW);
}

// LibTorch has a std::filesystem of its own, from an older glibc, and the engine's calls go to that.
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
int __xstat(int /*version*/, const char* name, struct stat* status) { return stat(name, status); }
int __lxstat(int /*version*/, const char* name, struct stat* status) { return lstat(name, status); }
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)

int mkdir(const char* name, mode_t mode) noexcept {
  return change(AT_FDCWD, name, [&] { return mkdirat(AT_FDCWD, name, mode); });
}

int link(const char* from, const char* to) noexcept {
  return change(AT_FDCWD, to, [&] { return linkat(AT_FDCWD, from, AT_FDCWD, to, 0); });
}

int rename(const char* from, const char* to) noexcept {
  if (is_hidden(from)) return -1;
  if (std::error_code absent;
      std::getenv("STRICT_MOUNT_RENAMES_FILES_ONLY") != nullptr && fs::is_directory(from, absent)) {
    errno = ENOSYS;
    return -1;
  }
  if (!mounted(AT_FDCWD, to).empty()) Memory::instance().move(mounted(AT_FDCWD, from), mounted(AT_FDCWD, to));
  return change(AT_FDCWD, to, [&] { return renameat(AT_FDCWD, from, AT_FDCWD, to); });
}
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name,cert-dcl50-cpp,modernize-avoid-variadic-functions)
