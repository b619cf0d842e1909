#pragma once

#include <filesystem>
#include <string>
#include <string_view>

namespace sla2 {

/// Keeps other jobs out of an output folder, whoever runs them, until it is destroyed or the process dies.
///
/// All processes of one job can hold it at once, so a frozen rank never keeps its successor out: each job locks a
/// byte of its own in the file .lock, and looks for locks on the others.
class OutputLock {
 public:
  /// Creates the folder. Throws InputError if another job holds it, and still does after a few seconds.
  OutputLock(const std::filesystem::path& output, std::string_view job_id);
  ~OutputLock();
  OutputLock(const OutputLock&) = delete;
  OutputLock& operator=(const OutputLock&) = delete;

  /// A warning for the user if the lock may not hold, as on a file system without locks. Otherwise empty.
  const std::string& complaint() const { return complaint_; }

  /// Lets the program that replaces this one go on holding the lock.
  void hand_on_at_exec() const;

 private:
  int descriptor_ = -1;
  std::string complaint_;
};

/// Whether any job holds the folder. Creates nothing.
bool is_output_locked(const std::filesystem::path& output);

/// Throws the InputError that says so.
[[noreturn]] void refuse_locked_output(const std::filesystem::path& output);

}  // namespace sla2
