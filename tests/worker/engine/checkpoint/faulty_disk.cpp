#include "tests/worker/engine/checkpoint/faulty_disk.h"

#include <sys/syscall.h>

#include <cerrno>
#include <cstdarg>
#include <filesystem>
#include <map>
#include <optional>
#include <ranges>
#include <utility>
#include <vector>

// Declared here, since its header would also declare the functions that this file replaces.
extern "C" long syscall(long number, ...) noexcept;

namespace sla2::testing {
namespace {

namespace fs = std::filesystem;

constexpr int kWorkingFolder = -100;
constexpr unsigned kCreate = 0100;

struct Disk {
  int calls_left;
  FaultyDisk::Fault fault;
  std::string failed_call;
  /// Files with writes that are not synced, by their path when written, each held open by a descriptor of its own.
  std::map<fs::path, long> unsynced;
  /// Renames that are not synced into their folder, oldest first.
  std::vector<std::pair<fs::path, fs::path>> renames;
};

std::optional<Disk> disk;

bool fails(const char* call) {
  if (!disk) return false;
  const int left = disk->calls_left--;
  if (left == 0) disk->failed_call = call;
  if (left > 0 || (left < 0 && disk->fault == FaultyDisk::Fault::kOnce)) return false;
  errno = ENOSPC;
  return true;
}

fs::path path_of(int descriptor) { return fs::read_symlink("/proc/self/fd/" + std::to_string(descriptor)); }

}  // namespace

FaultyDisk::FaultyDisk(int failing_call, Fault fault) { disk = Disk{failing_call, fault}; }

FaultyDisk::~FaultyDisk() {
  const Disk last = *std::exchange(disk, std::nullopt);
  const bool power_cut = last.fault == Fault::kPowerCut;
  for (const auto& [path, descriptor] : last.unsynced) {
    if (power_cut) syscall(SYS_ftruncate, descriptor, 0L);
    syscall(SYS_close, descriptor);
  }
  if (!power_cut) return;
  std::error_code gone;
  for (const auto& [from, to] : std::views::reverse(last.renames)) fs::rename(to, from, gone);
}

std::string FaultyDisk::failed_call() { return disk->failed_call; }

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's own names are reserved.
extern "C" {

int open(const char* path, int flags, ...) {
  va_list arguments;
  va_start(arguments, flags);
  const unsigned mode = (static_cast<unsigned>(flags) & kCreate) != 0 ? va_arg(arguments, unsigned) : 0;
  va_end(arguments);
  return fails("open") ? -1 : static_cast<int>(syscall(SYS_openat, kWorkingFolder, path, flags, mode));
}

ssize_t write(int descriptor, const void* bytes, size_t count) {
  if (disk && descriptor > 2) {
    if (fails("write")) return -1;
    const auto [file, is_new] = disk->unsynced.try_emplace(path_of(descriptor));
    if (is_new) file->second = syscall(SYS_dup, descriptor);
  }
  return syscall(SYS_write, descriptor, bytes, count);
}

int fsync(int descriptor) {
  if (fails("fsync")) return -1;
  if (!disk) return static_cast<int>(syscall(SYS_fsync, descriptor));
  const fs::path path = path_of(descriptor);
  if (const auto file = disk->unsynced.extract(path)) syscall(SYS_close, file.mapped());
  std::erase_if(disk->renames, [&](const auto& rename) { return rename.second.parent_path() == path; });
  return 0;
}

int rename(const char* from, const char* to) noexcept {
  if (fails("rename") || syscall(SYS_renameat, kWorkingFolder, from, kWorkingFolder, to) != 0) return -1;
  if (disk) disk->renames.emplace_back(from, to);
  return 0;
}

int mkdir(const char* path, unsigned mode) {
  return fails("mkdir") ? -1 : static_cast<int>(syscall(SYS_mkdirat, kWorkingFolder, path, mode));
}

int unlinkat(int folder, const char* path, int flags) {
  return fails("unlink") ? -1 : static_cast<int>(syscall(SYS_unlinkat, folder, path, flags));
}

int unlink(const char* path) { return unlinkat(kWorkingFolder, path, 0); }
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)

}  // namespace sla2::testing
