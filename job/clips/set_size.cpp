#include "job/clips/set_size.h"

#include <set>

#include "base/text.h"

namespace sla2 {

namespace fs = std::filesystem;

bool is_large_set(const fs::path& path) {
  constexpr int kMostFiles = 100'000;
  constexpr uintmax_t kMostBytes = 16U << 20U;
  const std::set<std::string> text_endings{".caption", ".csv", ".json", ".jsonl", ".tsv", ".txt"};
  // Whoever lists the clips says what cannot be read.
  std::error_code unreadable;
  const auto size_of = [&](const fs::path& file) {
    const uintmax_t size = fs::file_size(file, unreadable);
    return unreadable ? 0 : size;
  };
  int files = 0;
  uintmax_t bytes = size_of(path);
  constexpr auto kOptions =
      fs::directory_options::follow_directory_symlink | fs::directory_options::skip_permission_denied;
  for (fs::recursive_directory_iterator entry(path, kOptions, unreadable), end; entry != end && bytes <= kMostBytes;
       entry.increment(unreadable)) {
    if (++files > kMostFiles) return true;
    if (text_endings.contains(lower_case(entry->path().extension()))) bytes += size_of(entry->path());
  }
  return bytes > kMostBytes;
}

}  // namespace sla2
