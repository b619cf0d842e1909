#include "job/output/output_lock.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstdint>
#include <system_error>
#include <thread>

#include "base/error.h"
#include "base/files.h"
#include "base/shared_folders.h"
#include "base/text.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

constexpr const char* kFileName = ".lock";
constexpr unsigned kOpenFlags = O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
/// The ranks of a run that was just killed take a moment to go.
constexpr auto kPatience = std::chrono::seconds(3);

/// FNV-1a, which is the same in every build. The result is above zero, and small enough for any version of NFS.
off_t byte_of(std::string_view job_id) {
  uint32_t hash = 2166136261U;
  for (const unsigned char c : job_id) hash = (hash ^ c) * 16777619U;
  return 1 + static_cast<off_t>(hash >> 2U);
}

[[noreturn]] void fail(const fs::path& path) {
  throw std::system_error(errno, std::generic_category(), "cannot lock " + path.string());
}

/// A length of zero reaches to the end.
bool is_locked(int descriptor, off_t start, off_t length) {
  struct flock range{.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = start, .l_len = length};
  return fcntl(descriptor, F_OFD_GETLK, &range) == 0 && range.l_type != F_UNLCK;
}

/// Each job shows itself before it looks, so of two that start together at least one sees the other.
bool try_lock(int descriptor, off_t byte, const fs::path& path) {
  struct flock own{.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
  if (fcntl(descriptor, F_OFD_SETLK, &own) != 0) fail(path);
  if (!is_locked(descriptor, 0, byte) && !is_locked(descriptor, byte + 1, 0)) return true;
  own.l_type = F_UNLCK;
  fcntl(descriptor, F_OFD_SETLK, &own);
  return false;
}

}  // namespace

OutputLock::OutputLock(const fs::path& output, std::string_view job_id) {
  const fs::path path = output / kFileName;
  const off_t byte = byte_of(job_id);
  try {
    create_folders(output);
    // Nothing is written. But an NFS 4 client that opens a file only to read it may be given a delegation, as may all
    // other readers, and each then keeps its locks to itself.
    descriptor_ = open(path.c_str(), kOpenFlags | unsigned{O_RDWR} | unsigned{O_CREAT}, 0666);
    if (descriptor_ < 0 && errno == EACCES) {
      descriptor_ = open(path.c_str(), kOpenFlags | unsigned{O_RDONLY});
      complaint_ = printable(path.string()) + " cannot be written to, so on NFS it may not keep another job out";
    }
    if (descriptor_ < 0) fail(path);
    const auto deadline = std::chrono::steady_clock::now() + kPatience;
    while (!try_lock(descriptor_, byte, path)) {
      if (std::chrono::steady_clock::now() > deadline) {
        close(descriptor_);
        refuse_locked_output(output);
      }
      // Two jobs that saw each other try again at different times.
      std::this_thread::sleep_for(std::chrono::milliseconds(20 + byte % 50));
    }
  } catch (const std::system_error& error) {
    complaint_ = printable(fmt::format("{}; nothing keeps another job out of that folder", error.what()));
  }
}

OutputLock::~OutputLock() {
  if (descriptor_ >= 0) close(descriptor_);
}

void OutputLock::hand_on_at_exec() const {
  if (descriptor_ >= 0) fcntl(descriptor_, F_SETFD, 0);
}

bool is_output_locked(const fs::path& output) {
  look_again(output / kFileName);
  // Reading will do: while a holder has the file open for writing, no other client gets a delegation.
  const int descriptor = open((output / kFileName).c_str(), kOpenFlags | unsigned{O_RDONLY});
  if (descriptor < 0) return false;
  const bool locked = is_locked(descriptor, 0, 0);
  close(descriptor);
  return locked;
}

void refuse_locked_output(const fs::path& output) {
  throw InputError(fmt::format("the output folder {} is in use by an `sla2 run`, or by the ranks of another job",
                               printable(output.string())));
}

}  // namespace sla2
