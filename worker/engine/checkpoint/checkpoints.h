#pragma once

#include <filesystem>
#include <stop_token>
#include <string>

#include "job/output/checkpoint_folder.h"
#include "job/output/fence.h"
#include "worker/engine/checkpoint/state.h"

namespace sla2::checkpoint {

/// One of the ranks whose slices make up a state.
struct Writer {
  int index = 0;
  int count = 1;
};

/// The checkpoints of one task, as docs/formats.md describes them.
class Checkpoints : public CheckpointFolder {
 public:
  /// Those that it saves record the `origin`'s inputs.
  explicit Checkpoints(std::filesystem::path folder, v1::Provenance origin = {})
      : CheckpointFolder(std::move(folder)), origin_(std::move(origin)) {}

  /// Writes a rank's part of the state after `step`. The first writer then waits for the others' files, and publishes
  /// the whole; `abandon` ends its wait with an error.
  void save(const Fence& fence, int64_t step, const State& state, Writer writer = {},
            const std::stop_token& abandon = {}) const;

  /// Removes all but so many.
  void keep_newest(const Fence& fence, int64_t count) const;

  /// Whether a reader's share of the files match their checksums. The log says which does not.
  /// With a `group`, the other groups' files are left out.
  bool is_intact(int64_t step, Writer reader = {}, const std::string& group = "") const;

  /// Renames the checkpoints after `step`, which were passed over, so that none is kept in place of a good one.
  void set_aside_after(const Fence& fence, int64_t step) const;

  /// Copies the stored values into `state`, which may leave groups out. Trusts the files: call is_intact() first.
  void restore(int64_t step, const State& state) const;

  /// Trusts the files, likewise.
  StoredGroup read(int64_t step, const std::string& group) const;

 private:
  v1::Provenance origin_;
};

}  // namespace sla2::checkpoint
