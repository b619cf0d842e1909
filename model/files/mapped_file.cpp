#include "model/files/mapped_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <system_error>

#include "base/error.h"
#include "model/files/weight_files.h"

namespace sla2::model {
namespace {

class Descriptor {
 public:
  // Opening a pipe would wait for a writer without O_NONBLOCK.
  explicit Descriptor(const std::filesystem::path& path)
      : value_(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)) {}
  ~Descriptor() {
    if (value_ >= 0) close(value_);
  }
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;

  int value() const { return value_; }

 private:
  int value_;
};

void refuse_stand_ins(const Descriptor& file, const std::string& name) {
  std::array<char, 32> buffer{};
  const ssize_t count = pread(file.value(), buffer.data(), buffer.size(), 0);
  if (count < 0) throw std::system_error(errno, std::generic_category(), "cannot read " + name);
  const std::string_view start(buffer.data(), count);
  // By its name too, since nothing is gained by downloading it again.
  if (start.starts_with("GGUF") || name.ends_with(".gguf"))
    throw InputError(fmt::format("{} is a GGUF file, which sla2 does not read; {}", name, kWhereFullWeightsAre));
  if (start.empty()) throw InputError(fmt::format("{} is empty; download it again", name));
  if (start.starts_with("version https://git-lfs")) {
    throw InputError(fmt::format("{} is a Git LFS pointer, not the file itself; run `git lfs pull` there", name));
  }
  if (start.starts_with("<!DOCTYPE") || start.starts_with("<!doctype") || start.starts_with("<html")) {
    throw InputError(fmt::format("{} is a web page, not the file that it links to; download it again", name));
  }
}

}  // namespace

MappedFile::MappedFile(const std::filesystem::path& path) {
  const Descriptor file(path);
  struct stat status{};
  if (file.value() < 0 || fstat(file.value(), &status) != 0) {
    throw InputError(fmt::format("cannot read {}: {}", path.string(), std::generic_category().message(errno)));
  }
  if (!S_ISREG(status.st_mode)) throw InputError(fmt::format("{} is not a file", path.string()));
  refuse_stand_ins(file, path.string());
  size_ = status.st_size;
  // Without MAP_NORESERVE, a writable private mapping larger than memory is refused.
  void* address = mmap(nullptr, size_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_NORESERVE, file.value(), 0);
  if (address == MAP_FAILED) throw std::system_error(errno, std::generic_category(), "cannot map " + path.string());
  data_ = static_cast<char*>(address);
}

MappedFile::~MappedFile() { munmap(data_, size_); }

void MappedFile::release(size_t offset, size_t size) const {
  const auto page = static_cast<size_t>(sysconf(_SC_PAGESIZE));
  const size_t first = (offset + page - 1) / page * page;
  const size_t end = (offset + size) / page * page;
  if (first < end) madvise(data_ + first, end - first, MADV_DONTNEED);
}

}  // namespace sla2::model
