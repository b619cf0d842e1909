#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace sla2 {

/// The whole file. Throws std::system_error, naming the path, as all functions here do.
std::string read_file(const std::filesystem::path& path);

/// A file that appears at its path whole or not at all, by write, sync and rename.
class DurableFile {
 public:
  /// The folder must exist.
  explicit DurableFile(std::filesystem::path path);
  /// Without commit(), leaves nothing behind.
  ~DurableFile();
  DurableFile(const DurableFile&) = delete;
  DurableFile& operator=(const DurableFile&) = delete;

  void append(std::string_view bytes);
  void commit();

 private:
  std::filesystem::path path_;
  std::filesystem::path draft_;
  int descriptor_;
  size_t unsynced_ = 0;
};

/// Writes a DurableFile in one call.
void write_file(const std::filesystem::path& path, std::string_view contents);

/// Renames a file or folder and syncs the folder that it lands in.
void rename_durably(const std::filesystem::path& from, const std::filesystem::path& to);

/// Removes a file, if it is there, and syncs its folder.
void remove_durably(const std::filesystem::path& path);

/// Creates a folder and those that lead to it, each synced into its parent.
void create_folders(const std::filesystem::path& path);

}  // namespace sla2
