#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace sla2 {

/// An attempt's right to change the output folder.
///
/// The attempt drafts everything in a folder of its own and publishes by renaming out of it. A later attempt takes
/// that folder away, so the file system itself refuses a replaced attempt, with no lock that a frozen process could
/// hold.
class Fence {
 public:
  /// `attempts` is a folder for one task's attempts alone. Touches nothing until claim().
  Fence(const std::filesystem::path& attempts, std::string job_id, int attempt);

  /// Fences off all other attempts at the task. Throws if the same submission already has a later one.
  void claim() const;

  /// A place for a file or folder that is not published yet.
  std::filesystem::path draft(std::string_view name) const { return folder_ / name; }

  /// Moves a draft into place, replacing what is there. A folder is absent for a moment; a file never is.
  /// Throws, as the two below do, if the attempt has been replaced.
  void publish(const std::filesystem::path& draft, const std::filesystem::path& destination) const;
  void write(const std::filesystem::path& destination, std::string_view contents) const;
  void remove(const std::filesystem::path& path) const;

 private:
  void check_held() const;

  std::filesystem::path folder_;
  std::string job_id_;
  int attempt_;
};

/// The highest number under which this submission has claimed the task, or 0.
int latest_attempt(const std::filesystem::path& attempts, const std::string& job_id);

}  // namespace sla2
