#include "job/clips/packed_sets.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/text.h"
#include "job/clips/caption_files.h"

namespace sla2 {
namespace {

namespace fs = std::filesystem;

bool is_parquet(const fs::path& file) { return lower_case(file.extension()) == ".parquet"; }

// Empty if it is no archive.
fs::path folder_of_archive(const fs::path& file) {
  const std::string name = lower_case(file.filename());
  for (const std::string_view ending : {".tar", ".tar.gz", ".tgz"}) {
    if (name.ends_with(ending)) return file.native().substr(0, file.native().size() - ending.size());
  }
  return {};
}

std::string for_a_shell(const std::string& word) {
  std::string quoted = "'";
  for (const char c : word) quoted += c == '\'' ? std::string(R"('\'')") : std::string(1, c);
  return quoted + "'";
}

}  // namespace

bool is_packed(const fs::path& file) { return is_parquet(file) || !folder_of_archive(file).empty(); }

std::string how_to_unpack(const fs::path& file, const fs::path& folder) {
  return printable(fmt::format(
      "{} is a {}, which is not read; to use it, run: sla2-unpack {}", file.lexically_relative(folder).string(),
      is_parquet(file) ? "Parquet table" : "tar archive, as of a WebDataset", for_a_shell(folder)));
}

fs::path first_packed(const std::vector<Folder>& folders) {
  for (const Folder& folder : folders) {
    for (const fs::path& name : folder.files) {
      // sla2-unpack passes over the other splits.
      if (!is_packed(name) || is_test_split(name.native().substr(0, name.native().find_first_of("-_.")))) continue;
      std::error_code absent;
      const fs::path unpacked = is_parquet(name) ? "metadata.jsonl" : folder_of_archive(name);
      if (!fs::exists(fs::symlink_status(folder.path / unpacked, absent))) return folder.path / name;
    }
  }
  return {};
}

}  // namespace sla2
