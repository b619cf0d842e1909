#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "job/output/output_paths.h"

namespace sla2 {

/// Whether the folder has a job.json.
bool holds_a_job(const std::filesystem::path& folder);

/// The job that an output folder belongs to. Throws InputError if it has none that can be read.
v1::Job stored_job(const std::filesystem::path& folder);

/// An output folder, or a variant's, as it is found without its job file. It may have been moved.
class StoredRun {
 public:
  /// Throws as stored_job() does.
  explicit StoredRun(const std::filesystem::path& folder);

  const v1::Job& job() const { return variant_of(whole_job_, variant_); }
  const v1::Job& whole_job() const { return whole_job_; }
  OutputPaths paths() const& { return {whole_job_, variant_}; }
  /// They would outlive the job.
  OutputPaths paths() && = delete;

 private:
  v1::Job whole_job_;
  std::string variant_;
};

/// The output folder that a checkpoint lies in, if it has not been moved out of it.
std::optional<std::filesystem::path> run_around(const std::filesystem::path& checkpoint);

}  // namespace sla2
