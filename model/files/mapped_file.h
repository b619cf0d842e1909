#pragma once

#include <filesystem>
#include <string_view>

namespace sla2::model {

/// A file's bytes, read when they are touched. They may be written to, which never reaches the file.
class MappedFile {
 public:
  /// Throws InputError if the file cannot be read, is empty, or is a stand-in that a download left.
  explicit MappedFile(const std::filesystem::path& path);
  ~MappedFile();
  MappedFile(const MappedFile&) = delete;
  MappedFile& operator=(const MappedFile&) = delete;

  char* data() const { return data_; }
  std::string_view bytes() const { return {data_, size_}; }

  /// Returns to the system the pages wholly inside a range, with any writes to them. They are read again if touched.
  void release(size_t offset, size_t size) const;

 private:
  char* data_ = nullptr;
  size_t size_ = 0;
};

}  // namespace sla2::model
