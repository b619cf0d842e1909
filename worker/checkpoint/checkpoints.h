#pragma once

#include <filesystem>
#include <map>
#include <string>

#include "model/safetensors.h"
#include "worker/checkpoint/fence.h"

namespace sla2::checkpoint {

/// A task's state: named groups of tensors, such as "weights" and "optimizer". Each group is one file.
using State = std::map<std::string, model::NamedTensors>;

/// The checkpoints of one task, as docs/formats.md describes them.
class Checkpoints {
 public:
  explicit Checkpoints(std::filesystem::path folder) : folder_(std::move(folder)) {}

  /// Publishes the state after `step`, and then removes the earlier checkpoints but the last of them.
  void save(const Fence& fence, int64_t step, const State& state) const;

  /// The step of the newest checkpoint whose files match their checksums, or 0. Logs each one that it passes over.
  /// Throws InputError on meeting a newer format.
  int64_t newest_intact() const;

  /// Copies the stored values into `state`, which may leave groups out. Trusts the files: call newest_intact() first.
  void restore(int64_t step, const State& state) const;

  /// Maps one group's tensors. Trusts the file, likewise.
  model::NamedTensors read(int64_t step, const std::string& group) const;

  std::filesystem::path path(int64_t step) const;

 private:
  std::filesystem::path folder_;
};

}  // namespace sla2::checkpoint
