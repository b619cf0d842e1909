#include "base/files.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <random>
#include <system_error>
#include <utility>

#include "base/activity.h"
#include "base/shared_folders.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

// One sync of a file of many gigabytes would take so long that the process would seem to hang.
constexpr size_t kSyncInterval = 1U << 28U;

[[noreturn]] void fail(int error, std::string_view action, const fs::path& path) {
  throw std::system_error(error, std::generic_category(), "cannot " + std::string(action) + " " + path.string());
}

void sync_parent(const fs::path& path) {
  const fs::path folder = fs::absolute(path).parent_path();
  const int descriptor = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (descriptor < 0) fail(errno, "open", folder);
  const int error = fsync(descriptor) == 0 ? 0 : errno;
  close(descriptor);
  // Some network file systems cannot sync a folder, and answer EINVAL.
  if (error != 0 && error != EINVAL) fail(error, "sync", folder);
}

// Random, because writers on different machines may share a folder and a process id.
fs::path draft_beside(const fs::path& path) {
  std::random_device random;
  return path.parent_path() / (".draft-" + std::to_string(random()) + "-" + std::to_string(random()));
}

}  // namespace

std::string read_file(const fs::path& path) {
  int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0 && errno == ENOENT) {
    look_again(path);
    descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  }
  if (descriptor < 0) fail(errno, "read", path);
  std::string contents;
  std::array<char, 65536> buffer{};
  ssize_t count = 0;
  while ((count = TEMP_FAILURE_RETRY(read(descriptor, buffer.data(), buffer.size()))) > 0) {
    contents.append(buffer.data(), count);
  }
  const int error = errno;
  close(descriptor);
  if (count < 0) fail(error, "read", path);
  return contents;
}

DurableFile::DurableFile(fs::path path)
    : path_(std::move(path)),
      draft_(draft_beside(path_)),
      descriptor_(open(draft_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666)) {
  if (descriptor_ < 0) fail(errno, "write", path_);
}

DurableFile::~DurableFile() {
  if (descriptor_ >= 0) close(descriptor_);
  if (!draft_.empty()) unlink(draft_.c_str());
}

void DurableFile::append(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t count = TEMP_FAILURE_RETRY(write(descriptor_, bytes.data(), std::min(bytes.size(), kSyncInterval)));
    if (count < 0) fail(errno, "write", path_);
    bytes.remove_prefix(count);
    unsynced_ += count;
    if (unsynced_ < kSyncInterval) continue;
    if (fdatasync(descriptor_) != 0) fail(errno, "sync", path_);
    unsynced_ = 0;
    note_work();
  }
}

void DurableFile::commit() {
  if (fsync(descriptor_) != 0) fail(errno, "sync", path_);
  if (close(std::exchange(descriptor_, -1)) != 0) fail(errno, "write", path_);
  rename_durably(draft_, path_);
  draft_.clear();
}

void write_file(const fs::path& path, std::string_view contents) {
  DurableFile file(path);
  file.append(contents);
  file.commit();
}

void rename_durably(const fs::path& from, const fs::path& to) {
  if (::rename(from.c_str(), to.c_str()) != 0) fail(errno, "write", to);
  sync_parent(to);
}

void remove_durably(const fs::path& path) {
  if (fs::remove(path)) sync_parent(path);
}

void create_folders(const fs::path& path) {
  if (path.empty() || fs::is_directory(path)) return;
  create_folders(path.parent_path());
  std::error_code error;
  fs::create_directory(path, error);
  if (error) fail(error.value(), "create the folder", path);
  sync_parent(path);
}

}  // namespace sla2
