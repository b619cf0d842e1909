#pragma once

#include <filesystem>
#include <set>

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// What a job has on disk at one moment that spares a later run some work: checkpoints, whole and partial results, and
/// encoded clips and captions. Logs and the like, which every run writes, are no part of it.
class KeptWork {
 public:
  explicit KeptWork(const v1::Job& job);

  bool has_more_than(const KeptWork& earlier) const;

 private:
  void add_results(const std::filesystem::path& output);
  void add_cache(const std::filesystem::path& cache);

  // A partial result grows under one name, and what is reopened or set aside only changes its name. So times tell.
  std::set<std::filesystem::file_time_type> written_;
  size_t cached_ = 0;
};

}  // namespace sla2
