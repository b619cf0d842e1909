#include "coordinator/shared/file_lock.h"

#include <fcntl.h>

namespace sla2 {

std::optional<Descriptor> try_lock(const std::filesystem::path& path) {
  const std::string what = "cannot lock " + path.string();
  Descriptor file(checked(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0666), what));
  struct flock whole{.l_type = F_WRLCK, .l_whence = SEEK_SET};
  const int result = fcntl(file.get(), F_OFD_SETLK, &whole);
  if (result < 0 && (errno == EAGAIN || errno == EACCES)) return std::nullopt;
  checked(result, what);
  return file;
}

bool is_locked(const std::filesystem::path& path) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct flock whole{.l_type = F_RDLCK, .l_whence = SEEK_SET};
  return file.is_open() && fcntl(file.get(), F_OFD_GETLK, &whole) == 0 && whole.l_type != F_UNLCK;
}

}  // namespace sla2
