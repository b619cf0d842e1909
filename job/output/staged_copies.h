#pragma once

#include <filesystem>
#include <string>

#include "sla2/v1/job.pb.h"

namespace sla2 {

/// Where a job keeps its copies of the inputs that lie in an object store. Each has the last part of its address as its
/// name, since names tell experts and layouts apart.
class StagedCopies {
 public:
  using Path = std::filesystem::path;

  /// `root` is the output folder of the job that has all the variants.
  explicit StagedCopies(const Path& root) : folder_(root / "staged") {}

  const Path& folder() const { return folder_; }
  Path attempts() const { return folder_ / "attempts"; }
  Path all_clips() const { return folder_ / "clips"; }
  Path all_models() const { return folder_ / "models"; }
  Path clips(const std::string& address) const;
  Path model(const std::string& address) const;
  /// An empty file that is there while the model's copy is whole.
  Path whole_mark(const std::string& address) const;
  bool has_model(const std::string& address) const;

  /// The job and its variants as stages see them, with the paths of the copies.
  v1::Job in_place_of_addresses(v1::Job job) const;

 private:
  Path folder_;
};

}  // namespace sla2
