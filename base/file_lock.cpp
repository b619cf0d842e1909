#include "base/file_lock.h"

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

}  // namespace sla2
