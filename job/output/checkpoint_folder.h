#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "sla2/v1/artifact.pb.h"

namespace sla2 {

/// What a checkpoint says of itself.
struct CheckpointManifest {
  int version = 0;
  /// Empty in version 1.
  v1::Provenance origin;
  /// By the files' names.
  std::map<std::string, std::string> checksums;
};

/// Which checkpoints a task has. The engine reads and writes their tensors.
class CheckpointFolder {
 public:
  static constexpr const char* kManifest = "checkpoint.json";

  explicit CheckpointFolder(std::filesystem::path folder) : folder_(std::move(folder)) {}

  /// Of all checkpoints, whole or not, the newest first.
  std::vector<int64_t> steps() const;
  /// The newest of them before `limit`, or 0.
  int64_t newest_before(int64_t limit = INT64_MAX) const;
  /// Likewise, of those that have all their files. These may still be damaged.
  int64_t newest_complete_before(int64_t limit = INT64_MAX) const;
  /// For a message: "it has those of steps 50, 100", or "it has none".
  std::string describe() const;

  /// Empty if it is missing or damaged. Throws InputError if it has a newer format.
  std::optional<CheckpointManifest> manifest(int64_t step) const;
  static std::string manifest_json(int64_t step, const v1::Provenance& origin,
                                   const std::map<std::string, std::string>& checksums);

  const std::filesystem::path& folder() const { return folder_; }
  std::filesystem::path path(int64_t step) const;
  std::filesystem::path manifest_path(int64_t step) const { return path(step) / kManifest; }

 private:
  std::filesystem::path folder_;
};

/// The step that a checkpoint's folder is named after, or 0.
int64_t step_of(const std::filesystem::path& checkpoint);

}  // namespace sla2
