#pragma once

#include <filesystem>
#include <string>
#include <utility>

#include "base/descriptor.h"
#include "base/storage_roots.h"
#include "sla2/v1/files.pb.h"

namespace sla2::coordinator {

/// A job's output folder, as far as it may be shown. A folder that no job has claimed shows nothing, so that naming one
/// as an output is no way to read it.
class OutputFiles {
 public:
  /// `storage` is that of the job's owner.
  OutputFiles(const std::filesystem::path& output, StorageRoots storage, int64_t most_bytes);

  v1::ListFilesResponse list(const std::string& path, const std::string& page) const;
  /// Throws NotFound, or InputError for a file that may not be sent.
  std::pair<Descriptor, v1::OutputFile> open(const std::string& path) const;

 private:
  using Path = std::filesystem::path;

  /// Whether the page has room for more.
  bool add(const Path& path, const Path& after, int links, v1::ListFilesResponse& page) const;
  /// Throws InputError unless what the path names may be shown, where it really lies.
  void check_place(const Path& path, const Path& real) const;
  void check_size(const v1::OutputFile& file) const;

  Path root_;
  StorageRoots storage_;
  int64_t most_bytes_;
};

}  // namespace sla2::coordinator
