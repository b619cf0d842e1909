#pragma once

#include <functional>
#include <string>

#include "sla2/v1/job.pb.h"
#include "sla2/v1/rule.pb.h"

namespace sla2 {

/// One value of a key that takes a path.
struct PathKey {
  /// The job or the variant that has it.
  const v1::Job& job;
  /// From there, such as "model.loras.path".
  std::string key;
  const v1::Rule& rule;
  std::string value;

  /// It is neither a name on the Hub, nor an address, nor a word such as pixels.
  bool is_path() const { return value.starts_with('/'); }
};

/// Those of a job and then of its variants. It goes by the schema, so that no new setting with a path is missed.
std::vector<PathKey> path_keys(const v1::Job& job);

/// The job with what `replace` gives for each of them.
v1::Job with_paths(const v1::Job& job, const std::function<std::string(const PathKey&)>& replace);

}  // namespace sla2
